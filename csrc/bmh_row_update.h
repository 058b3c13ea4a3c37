/* Replaces fingerprint rows in the stored pieces of their planes, which bmh_search.h describes. */
#ifndef BMH_ROW_UPDATE_H
#define BMH_ROW_UPDATE_H

#include "bmh.h"

/* cffi: begin */
/* Where some rows lie, which is the same in every plane. */
typedef struct {
    size_t rows, row_words;
    int64_t *starts;  /* each row's first word in the listed pieces end to end, without checksums */
    int64_t *pieces;  /* the numbers of the pieces to write, ascending */
    uint64_t *names;  /* scratch space, with as much room as `pieces` */
    size_t count, stored; /* of the pieces: how many there are, and how many of them exist already */
} bmh_row_places;

/* Lists the pieces that hold the rows with these ascending numbers, and all that are missing before
 * the last of them, in planes that have `piece_count` pieces so far. Returns false if the numbers do
 * not ascend from 0, or if there are more than `room` pieces. */
bool bmh_locate_rows(bmh_row_places *places, const int64_t *numbers, int64_t piece_count, size_t room);

typedef enum { BMH_ROWS_SAME, BMH_ROWS_CHANGED, BMH_PIECE_DAMAGED } bmh_row_outcome;

/* Verifies one plane's stored pieces, copies the rows out to `old_rows`, puts `new_rows` in their
 * place, and renews the checksums. `pieces` has the listed pieces, with zeros for the new ones. */
bmh_row_outcome bmh_replace_rows(const bmh_row_places *places, uint32_t plane, uint64_t *pieces,
                                 uint64_t *old_rows, const uint64_t *new_rows);
/* cffi: end */

#endif
