/* The verification step of the threshold join. It gives the candidate pairs that reach the
 * threshold, as a list or as connected clusters. */
#ifndef BMH_PAIRS_H
#define BMH_PAIRS_H

#include "bmh.h"

/* cffi: begin */
#define BMH_GROUP_END 0xFFFFFFFF

typedef struct {
    uint32_t count, size;
    /* Key a is compared with members[probes[i]] and the rest of that group, for each i from
     * offsets[a] to offsets[a + 1]. All of those keys come after a. */
    const int64_t *offsets, *probes;
    const uint32_t *members;
    /* The fingerprints' first plane, and 8 spare words. A pair with fewer than `fewest_parts` equal
     * parts in it is not scored. */
    const uint64_t *rows;
    uint32_t fewest_parts;
    /* Two keys that are `held` are scored by their finalized bags, others by their signatures. */
    const bool *held;
    bmh_bags bags;
    const double *totals, *signatures;
    double threshold;
} bmh_candidates;

typedef struct {
    uint32_t a, b;
    double score;
} bmh_pair;

/* Writes the verified pairs in order, from key *first on, and advances *first. Stops after a bounded
 * time, or when `found` lacks room for `count` more. Returns how many it wrote.
 * `seen` holds `count` words that start as zeros. */
size_t bmh_find_pairs(const bmh_candidates *candidates, uint32_t *first, uint32_t *seen,
                      bmh_pair *found, size_t room);

typedef struct {
    uint32_t *parent; /* starts as 0, 1, 2, ...; a cluster's root is its first member */
    uint32_t *skip;   /* a zero for each of the members */
    uint32_t *seen;   /* a zero for each key */
} bmh_clusters;

/* Unites the clusters of each verified pair, from key *first on, and advances *first. Stops after a
 * bounded time. */
void bmh_join_clusters(const bmh_candidates *candidates, uint32_t *first, bmh_clusters *clusters);
/* cffi: end */

#endif
