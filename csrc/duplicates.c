/* Verifies the candidate pairs that banding gives, as a list or as connected clusters. */
#include <stdlib.h>

#include "kernels.h"

/* A call returns after about this many candidates, so that its caller can be interrupted. */
#define CANDIDATES_PER_CALL 200000
/* In `seen`: this signature equals an earlier one, which does all the joining for both. */
#define COPY UINT32_MAX

static size_t link_of(const bmh_candidates *candidates, uint32_t i, uint32_t band) {
    return (size_t)i * candidates->bands + band;
}

/* Exact if at least the needed number. The rows, a sixteenth of the bytes, rule out most pairs. */
static uint32_t matches_of(const bmh_candidates *candidates, uint32_t a, uint32_t b) {
    const double *signatures = candidates->signatures;
    size_t size = candidates->size, words = bmh_row_words(size);
    const uint64_t *row = candidates->rows + b * words;
    uint32_t unequal;
    bmh_active->count_unequal(&row, 1, 1, candidates->rows + a * words, words, &unequal);
    if (size - unequal < candidates->needed) return 0;
    return (uint32_t)bmh_active->count_matches(signatures + a * size, signatures + b * size, size,
                                               candidates->needed);
}

static int by_second(const void *left, const void *right) {
    uint32_t a = ((const uint32_t *)left)[1], b = ((const uint32_t *)right)[1];
    return (a > b) - (a < b);
}

size_t bmh_find_pairs(const bmh_candidates *candidates, uint32_t *first, uint32_t *seen,
                      uint32_t *found, size_t room) {
    const uint32_t *next = candidates->next, count = candidates->count;
    size_t used = 0, work = 0;
    for (; *first < count && used + 3 * (size_t)count <= room && work < CANDIDATES_PER_CALL; ++*first) {
        uint32_t a = *first;
        size_t start = used;
        for (uint32_t band = 0; band < candidates->bands; band++) {
            for (uint32_t b = a; (b = next[link_of(candidates, b, band)]) < count; work++) {
                if (seen[b] == a + 1) continue;
                seen[b] = a + 1;
                found[used] = a;
                found[used + 1] = b;
                found[used + 2] = matches_of(candidates, a, b);
                if (found[used + 2] >= candidates->needed) used += 3;
            }
        }
        qsort(found + start, (used - start) / 3, 3 * sizeof *found, by_second);
    }
    return used / 3;
}

static uint32_t root_of(uint32_t *parent, uint32_t i) {
    for (; parent[i] != i; i = parent[i]) parent[i] = parent[parent[i]];
    return i;
}

/* The first of b's group, from b on, that is outside the cluster `root`. Whatever lies between a
 * signature and its `skip` is in its own cluster, so a large cluster is passed in one step. */
static uint32_t first_outsider(const bmh_candidates *candidates, bmh_clusters *clusters,
                               uint32_t band, uint32_t b, uint32_t root) {
    uint32_t outsider = b;
    while (outsider < candidates->count && root_of(clusters->parent, outsider) == root)
        outsider = clusters->skip[link_of(candidates, outsider, band)];
    while (b != outsider) {
        uint32_t *skip = clusters->skip + link_of(candidates, b, band);
        b = *skip;
        *skip = outsider;
    }
    return outsider;
}

/* Returns the number of candidates looked at. */
static size_t join_band(const bmh_candidates *candidates, bmh_clusters *clusters, uint32_t a,
                        uint32_t band) {
    uint32_t *parent = clusters->parent, *seen = clusters->seen;
    size_t work = 0;
    for (uint32_t b = a;; work++) {
        uint32_t root = root_of(parent, a);
        b = first_outsider(candidates, clusters, band, candidates->next[link_of(candidates, b, band)], root);
        if (b >= candidates->count) return work;
        if (seen[b] == a + 1 || seen[b] == COPY) continue;
        uint32_t matches = matches_of(candidates, a, b), other = root_of(parent, b);
        seen[b] = matches == candidates->size ? COPY : a + 1;
        if (matches >= candidates->needed)
            parent[other > root ? other : root] = other > root ? root : other;
    }
}

void bmh_join_clusters(const bmh_candidates *candidates, uint32_t *first, bmh_clusters *clusters) {
    for (size_t work = 0; *first < candidates->count && work < CANDIDATES_PER_CALL; ++*first, work++)
        for (uint32_t band = 0; band < candidates->bands && clusters->seen[*first] != COPY; band++)
            work += join_band(candidates, clusters, *first, band);
}
