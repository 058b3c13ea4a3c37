/* All pairs of keys that reach a threshold, as a list or as connected clusters. */
#ifndef BMH_PAIRS_H
#define BMH_PAIRS_H

#include "bmh.h"

/* cffi: begin */
#define BMH_GROUP_END 0xFFFFFFFF

typedef struct {
    uint32_t count, size;
    /* Key a is tried against members[probes[i]] and the rest of that group, for each i from
     * offsets[a] to offsets[a + 1]. Those all come after a. */
    const int64_t *offsets, *probes;
    const uint32_t *members;
    /* The first plane, and 8 spare words. A pair with fewer equal parts is not scored. */
    const uint64_t *rows;
    uint32_t fewest_parts;
    /* Two keys that are `held` are scored by their settled bags, any others by their signatures. */
    const bool *held;
    bmh_bags bags;
    const double *totals, *signatures;
    double threshold;
} bmh_candidates;

typedef struct {
    uint32_t a, b;
    double score;
} bmh_pair;

/* Writes the pairs in order, going on from a = *first for a bounded time and while there is room
 * for `count` more. Returns how many. `seen` holds `count` words that start as zeros. */
size_t bmh_find_pairs(const bmh_candidates *candidates, uint32_t *first, uint32_t *seen,
                      bmh_pair *found, size_t room);

typedef struct {
    uint32_t *parent; /* starts as 0, 1, 2, ...; a cluster's root is its first member */
    uint32_t *skip;   /* a zero for each of the members */
    uint32_t *seen;   /* a zero for each key */
} bmh_clusters;

/* Joins the clusters of such pairs, going on from a = *first for a bounded time. */
void bmh_join_clusters(const bmh_candidates *candidates, uint32_t *first, bmh_clusters *clusters);
/* cffi: end */

#endif
