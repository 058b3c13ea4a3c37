#include <string.h>

#include "bmh_row_update.h"
#include "bmh_search.h"

bool bmh_locate_rows(bmh_row_places *places, const int64_t *numbers, int64_t piece_count, size_t room) {
    int64_t row_words = (int64_t)places->row_words, next = 0; /* the piece after the last listed */
    places->count = places->stored = 0;
    for (size_t i = 0; i < places->rows; i++) {
        if (numbers[i] <= (i ? numbers[i - 1] : -1) || numbers[i] > UINT32_MAX) return false;
        int64_t word = numbers[i] * row_words, first = word / BMH_PIECE_WORDS;
        /* Skip the stored pieces before the row, but no missing one. */
        int64_t needed = first < piece_count ? first : piece_count;
        for (next = next > needed ? next : needed; next * BMH_PIECE_WORDS < word + row_words; next++) {
            if (places->count == room) return false;
            places->pieces[places->count++] = next;
            places->stored += next < piece_count;
        }
        /* The pieces from `first` on are the last in the list, without a gap. */
        places->starts[i] = word - (next - (int64_t)places->count) * BMH_PIECE_WORDS;
    }
    return true;
}

bmh_row_outcome bmh_replace_rows(const bmh_row_places *places, uint32_t plane, uint64_t *pieces,
                                 uint64_t *old_rows, const uint64_t *new_rows) {
    for (size_t i = 0; i < places->count; i++)
        places->names[i] = (uint64_t)plane << 32 | (uint64_t)places->pieces[i];
    bmh_pieces named = {pieces, places->names, places->count, places->stored};
    if (!bmh_swap_rows(&named, places->starts, places->rows, places->row_words, old_rows, new_rows))
        return BMH_PIECE_DAMAGED;
    bool is_same = places->stored == places->count &&
                   !memcmp(old_rows, new_rows, places->rows * places->row_words * sizeof *old_rows);
    return is_same ? BMH_ROWS_SAME : BMH_ROWS_CHANGED;
}
