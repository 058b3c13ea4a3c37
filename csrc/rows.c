/* Fingerprint rows, and the band hashes made from them. Both are part of the stored format. */
#include <math.h>
#include <string.h>

#include "kernels.h"

#define GOLDEN UINT64_C(0x9E3779B97F4A7C15)
#define PARTS_PER_WORD 16

size_t bmh_row_words(size_t size) { return (size + PARTS_PER_WORD - 1) / PARTS_PER_WORD; }

static uint64_t fingerprint(const double *component) {
    uint64_t bits;
    memcpy(&bits, component, sizeof bits);
    uint64_t print = bits * GOLDEN >> 48;
    return print ? print : 1;
}

void bmh_make_rows(const double *signatures, size_t count, size_t size, uint64_t *rows) {
    size_t row_words = bmh_row_words(size);
    for (size_t i = 0; i < count; i++, signatures += size) {
        for (size_t word = 0; word < row_words; word++) {
            size_t start = word * PARTS_PER_WORD;
            size_t parts = isinf(signatures[0]) ? 0 : smaller_size(PARTS_PER_WORD, size - start);
            uint64_t planes[BMH_PLANES] = {0};
            while (parts--) {
                uint64_t print = fingerprint(signatures + start + parts);
                for (int plane = 0; plane < BMH_PLANES; plane++)
                    planes[plane] = planes[plane] << 4 | (print >> 4 * plane & 15);
            }
            for (size_t plane = 0; plane < BMH_PLANES; plane++)
                rows[(plane * count + i) * row_words + word] = planes[plane];
        }
    }
}

/* Up to 16 parts of a row, the first in the lowest bits. */
static uint64_t parts_at(const uint64_t *row, size_t start, size_t parts) {
    size_t word = start / PARTS_PER_WORD, skipped = start % PARTS_PER_WORD;
    uint64_t bits = row[word] >> 4 * skipped;
    if (skipped + parts > PARTS_PER_WORD) bits |= row[word + 1] << (64 - 4 * skipped);
    return bits & UINT64_MAX >> (64 - 4 * parts);
}

static uint32_t hash_band(const uint64_t *row, size_t plane_step, size_t start, size_t end) {
    uint64_t hash = 0, any = 0;
    for (; start < end; start += PARTS_PER_WORD) {
        for (size_t plane = 0; plane < BMH_PLANES; plane++) {
            uint64_t bits =
                parts_at(row + plane * plane_step, start, smaller_size(PARTS_PER_WORD, end - start));
            any |= bits;
            hash = (hash + bits) * GOLDEN;
            hash ^= hash >> 32;
        }
    }
    uint32_t top = (uint32_t)(hash * GOLDEN >> 32);
    return top || !any ? top : 1;
}

void bmh_hash_bands(const uint64_t *rows, size_t count, size_t size, size_t bands, size_t width,
                    uint32_t *hashes) {
    size_t row_words = bmh_row_words(size);
    for (size_t i = 0; i < count; i++)
        for (size_t start = 0; start < bands * width; start += width)
            *hashes++ = hash_band(rows + i * row_words, count * row_words, start, start + width);
}

void bmh_seal_pieces(const uint64_t *words, const uint64_t *names, size_t count, uint64_t *pieces) {
    for (size_t i = 0; i < count; i++, words += BMH_PIECE_WORDS, pieces += BMH_PIECE_WORDS + 1)
        pieces[BMH_PIECE_WORDS] = bmh_active->copy_piece(words, names[i], pieces);
}

bool bmh_open_pieces(const uint64_t *pieces, const uint64_t *names, size_t count, uint64_t *words) {
    for (size_t i = 0; i < count; i++, words += BMH_PIECE_WORDS, pieces += BMH_PIECE_WORDS + 1)
        if (bmh_active->copy_piece(pieces, names[i], words) != pieces[BMH_PIECE_WORDS]) return false;
    return true;
}

void bmh_count_unequal(const uint64_t *const *rows, size_t planes, size_t count,
                       const uint64_t *query, size_t row_words, uint32_t *unequal) {
    bmh_active->count_unequal(rows, planes, count, query, row_words, unequal);
}
