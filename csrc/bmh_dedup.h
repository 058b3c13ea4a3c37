/* Greedy deduplication: takes documents in turn, and keeps each unless it is similar to one that
 * was kept before. */
#ifndef BMH_DEDUP_H
#define BMH_DEDUP_H

#include "bmh.h"

/* A uniform hash as a number below `count`, which is at most 2^32. */
static inline size_t bmh_place(uint64_t hash, size_t count) {
    return (size_t)((hash >> 32) * count >> 32);
}

/* cffi: begin */
/* Document i is ids[offsets[i] .. offsets[i + 1]), each as often as it occurs. Replaces its ids by
 * uniform ones, ascending, and unless it is empty, fills its row of `band_keys`. */
bmh_status bmh_dedup_prepare(size_t count, const int64_t *offsets, uint64_t *ids, size_t bands,
                             size_t width, uint32_t *band_keys);

/* A hash bucket: two linked lists of postings, shared by all keys that hash to it. */
typedef struct {
    uint32_t newest[2], length[2];
} bmh_slot;

typedef struct {
    uint32_t key, document, older;
} bmh_posting;

/* Postings are numbered from 1. */
typedef struct {
    bmh_slot *slots;
    bmh_posting *postings;
    uint32_t slot_count, posting_count;
} bmh_postings;

/* One cache line that decides most comparisons. Each shingle flips one bit of `parity`, so two
 * documents differ in at least as many shingles as bits. */
typedef struct {
    uint64_t parity[7];
    uint32_t size, last_compared_with;
} bmh_outline;

typedef struct {
    double threshold;
    size_t count;
    /* As bmh_dedup_prepare leaves them. With no bands, only prefix filtering is used. */
    const int64_t *offsets;
    const uint64_t *ids;
    size_t bands;
    const uint32_t *band_keys;

    /* Working memory, all zero at first. */
    bmh_outline *outlines;
    bmh_postings by_band, by_prefix;
    uint16_t *frequencies;
    uint32_t frequency_count;
    bool frequencies_counted;
    uint32_t *prefix; /* as long as the longest document */
    uint64_t work;    /* roughly, in nanoseconds */

    /* For each document the one that is kept for it, and their similarity. */
    int64_t *kept_for;
    double *similarities;
} bmh_dedup;

/* Takes the documents listed until its work passes `work_limit`, and returns how many it took.
 * References are always kept, even if they are similar. */
size_t bmh_dedup_take(bmh_dedup *dedup, const int64_t *documents, size_t n, bool references,
                      uint64_t work_limit);
/* cffi: end */

#endif
