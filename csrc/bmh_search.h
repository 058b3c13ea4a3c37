/* Searching many signatures.
 *
 * Each component has a 16-bit fingerprint, split into four planes of 4 bits. A signature's row in a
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
/* The rows of the bags' signatures, which are not kept. Plane p starts at rows[p * plane_words]. */
bmh_status bmh_bags_rows(const bmh_bags *bags, const bmh_params *params, size_t plane_words,
                         uint64_t *rows);
/* hashes[signature][band]; 0 exactly for an empty signature. */
void bmh_hash_bands(const uint64_t *rows, size_t count, size_t size, size_t bands, size_t width,
                    uint32_t *hashes);

/* Piece n of plane p is named p * 2^32 + n, and its checksum covers that name. */
typedef struct {
    uint64_t *words;
    const uint64_t *names;
    size_t count, sealed; /* the first `sealed` have their checksums */
} bmh_pieces;

/* Copies the n rows at `starts` to `old_rows`. A start counts words, leaving out the checksums.
 * Unless `new_rows` is NULL, replaces the rows and writes every piece's checksum. Returns false if a
 * checksum was wrong. */
bool bmh_swap_rows(const bmh_pieces *pieces, const int64_t *starts, size_t n, size_t row_words,
                   uint64_t *old_rows, const uint64_t *new_rows);
/* For each of `count` rows, how many components differ from query[plane][word] in the given planes.
 * Reads up to 8 words past the end of each array. */
void bmh_count_unequal(const uint64_t *const *rows, size_t planes, size_t count,
                       const uint64_t *query, size_t row_words, uint32_t *unequal);

/* The location of the planes in a mapped LMDB 0.9 file. The caller holds a read transaction. */
typedef struct {
    const uint8_t *file;
    size_t pages, page_bytes, first_plane; /* the plane number in the first tree's piece names */
    struct {
        uint64_t root, depth;
    } trees[BMH_PLANES];
} bmh_stored_rows;

/* Does `bmh_count_unequal` directly on the file, for `count` rows from each of the `starts` on.
 * Returns the first plane with a piece that is missing or fails its checksum, `planes` if there is
 * none, or -1 if memory is short. */
int bmh_scan_stored_rows(const bmh_stored_rows *stored, size_t planes, const int64_t *starts,
                         size_t runs, size_t count, const uint64_t *query, size_t row_words,
                         uint32_t *unequal);
/* cffi: end */

#endif
