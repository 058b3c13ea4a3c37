/* Searching many signatures.
 *
 * Each component has a 16-bit fingerprint, cut into four planes of 4 bits. A signature's row in a
 * plane is `row_words` words of 16 fingerprint parts each. Equal components have equal parts, so
 * the first planes alone bound the number of matches from above. */
#ifndef BMH_SEARCH_H
#define BMH_SEARCH_H

#include "bmh.h"

/* cffi: begin */
#define BMH_PLANES 4
/* A plane's rows, end to end, are stored in pieces of this many words and then a checksum. */
#define BMH_PIECE_WORDS 252

size_t bmh_row_words(size_t size);
/* rows[plane][signature][word]; all zero exactly for an empty signature. */
void bmh_make_rows(const double *signatures, size_t count, size_t size, uint64_t *rows);
/* hashes[signature][band]; 0 exactly for an empty signature. */
void bmh_hash_bands(const uint64_t *rows, size_t count, size_t size, size_t bands, size_t width,
                    uint32_t *hashes);
/* Piece n of plane p is named p * 2^32 + n, and its checksum covers that name. */
void bmh_seal_pieces(const uint64_t *words, const uint64_t *names, size_t count, uint64_t *pieces);
/* Copies the pieces' words out end to end. False if a checksum fails. */
bool bmh_open_pieces(const uint64_t *pieces, const uint64_t *names, size_t count, uint64_t *words);
/* For each of `count` rows, how many components differ from query[plane][word] in the given planes.
 * Reads up to 8 words past the end of each array. */
void bmh_count_unequal(const uint64_t *const *rows, size_t planes, size_t count,
                       const uint64_t *query, size_t row_words, uint32_t *unequal);

/* Signatures, and which of them agree in a band. */
typedef struct {
    const double *signatures;
    const uint64_t *rows; /* their first plane, and 8 spare words */
    /* next[i * bands + band] is the next signature after i in its group, or `count`. */
    const uint32_t *next;
    uint32_t count, bands, size, needed;
} bmh_candidates;

/* Writes (a, b, matches) for the pairs with the needed matches, a < b, going on from a = *first
 * for as long as there is surely room, which is 3 * count words. Returns how many. `seen` holds
 * `count` words that start as zeros. */
size_t bmh_find_pairs(const bmh_candidates *candidates, uint32_t *first, uint32_t *seen,
                      uint32_t *found, size_t room);

typedef struct {
    uint32_t *parent; /* starts as 0, 1, 2, ...; a cluster's root is its first member */
    uint32_t *skip;   /* starts as a copy of `next` */
    uint32_t *seen;   /* starts as zeros */
} bmh_clusters;

/* Joins the clusters of such pairs, going on from a = *first for a bounded time. */
void bmh_join_clusters(const bmh_candidates *candidates, uint32_t *first, bmh_clusters *clusters);
/* cffi: end */

#endif
