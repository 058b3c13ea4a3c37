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
    /* Without branches, which a heap would mispredict half of the time. */
    return (a.jaccard < b.jaccard) | ((a.jaccard == b.jaccard) & (a.number > b.number));
}

static inline neighbor_heap heap_of(const bmh_nearest *nearest, size_t query) {
    const double above_zero = 1e-200; /* and under the score of any pair that shares an element */
    bmh_neighbor *items = nearest->heaps + query * nearest->top;
    double threshold = nearest->threshold > above_zero ? nearest->threshold : above_zero;
    bmh_neighbor least = {threshold, INT64_MAX};
    size_t count = (size_t)nearest->counts[query];
    return (neighbor_heap){items, count, nearest->top, count == nearest->top ? items[0] : least};
}

/* Puts `item` in the place of the worst of a heap's `count` items. */
static inline void replace_worst(bmh_neighbor *items, size_t count, bmh_neighbor item) {
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        if (child + 1 < count) child += is_worse(items[child + 1], items[child]);
        if (!is_worse(items[child], item)) break;
        items[at] = items[child];
    }
    items[at] = item;
}

/* Keeps `found` if it beats the bar, and returns whether it did. */
static inline bool offer(neighbor_heap *best, bmh_neighbor found) {
    if (!is_worse(best->bar, found)) return false;
    bmh_neighbor *items = best->items;
    if (best->count < best->room) {
        size_t at = best->count++;
        for (; at && is_worse(found, items[(at - 1) / 2]); at = (at - 1) / 2)
            items[at] = items[(at - 1) / 2];
        items[at] = found;
    } else {
        replace_worst(items, best->count, found);
    }
    if (best->count == best->room) best->bar = items[0];
    return true;
}

#endif
