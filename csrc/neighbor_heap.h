/* The best neighbours so far of one query. */
#ifndef BMH_NEIGHBOR_HEAP_H
#define BMH_NEIGHBOR_HEAP_H

#include "bmh_neighbors.h"

typedef struct {
    bmh_neighbor *items; /* the worst first */
    size_t count, room;
    bmh_neighbor bar; /* what a newcomer has to beat */
} neighbor_heap;

static inline bool is_worse(bmh_neighbor a, bmh_neighbor b) {
    return a.jaccard < b.jaccard || (a.jaccard == b.jaccard && a.number > b.number);
}

static inline neighbor_heap heap_of(const bmh_nearest *nearest, size_t query) {
    const double above_zero = 1e-200; /* and under the score of any pair that shares an element */
    bmh_neighbor *items = nearest->heaps + query * nearest->top;
    double threshold = nearest->threshold > above_zero ? nearest->threshold : above_zero;
    bmh_neighbor least = {threshold, INT64_MAX};
    size_t count = (size_t)nearest->counts[query];
    return (neighbor_heap){items, count, nearest->top, count == nearest->top ? items[0] : least};
}

static inline void offer(neighbor_heap *best, bmh_neighbor found) {
    if (!is_worse(best->bar, found)) return;
    bmh_neighbor *items = best->items;
    size_t at = 0;
    if (best->count < best->room) {
        for (at = best->count++; at && is_worse(found, items[(at - 1) / 2]); at = (at - 1) / 2)
            items[at] = items[(at - 1) / 2];
    } else {
        for (size_t child; (child = 2 * at + 1) < best->count; at = child) {
            if (child + 1 < best->count) child += is_worse(items[child + 1], items[child]);
            if (!is_worse(items[child], found)) break;
            items[at] = items[child];
        }
    }
    items[at] = found;
    if (best->count == best->room) best->bar = items[0];
}

#endif
