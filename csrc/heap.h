/* A binary max-heap of processes, by the earliest point that each can have. */
#ifndef BMH_HEAP_H
#define BMH_HEAP_H

#include "bmh.h"

typedef struct {
    double earliest;
    uint64_t id;
} bmh_process;

/* Adds a process to the `count` that are there. There must be room. */
static inline void bmh_heap_push(bmh_process *heap, size_t count, bmh_process added) {
    size_t at = count;
    for (; at && heap[(at - 1) / 2].earliest < added.earliest; at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = added;
}

/* Removes the top one of `count`. */
static inline void bmh_heap_pop(bmh_process *heap, size_t count) {
    bmh_process last = heap[--count];
    size_t at = 0;
    for (size_t child = 1; child < count; at = child, child = 2 * at + 1) {
        child += child + 1 < count && heap[child].earliest < heap[child + 1].earliest;
        if (heap[child].earliest <= last.earliest) break;
        heap[at] = heap[child];
    }
    heap[at] = last;
}

#endif
