/* Fingerprint rows, and the band hashes made from them. Both are part of the stored format. */
#include <math.h>
#include <stdlib.h>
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

static void make_row(const double *signature, size_t size, size_t plane_words, uint64_t *row) {
    for (size_t start = 0; start < size; start += PARTS_PER_WORD, row++) {
        size_t parts = isinf(signature[0]) ? 0 : smaller_size(PARTS_PER_WORD, size - start);
        /* Fingerprint 4j + k is quarter j of word k, which lines up four parts of each plane. */
        uint64_t prints[4] = {0};
        for (size_t i = 0; i < parts; i++)
            prints[i % 4] |= fingerprint(signature + start + i) << 16 * (i / 4);
        for (size_t plane = 0; plane < BMH_PLANES; plane++) {
            uint64_t word = 0;
            for (int k = 0; k < 4; k++)
                word |= (prints[k] >> 4 * plane & UINT64_C(0x000F000F000F000F)) << 4 * k;
            row[plane * plane_words] = word;
        }
    }
}

void bmh_make_rows(const double *signatures, size_t count, size_t size, uint64_t *rows) {
    size_t row_words = bmh_row_words(size);
    for (size_t i = 0; i < count; i++)
        make_row(signatures + i * size, size, count * row_words, rows + i * row_words);
}

bmh_status bmh_bags_rows(const bmh_bags *bags, const bmh_params *params, size_t plane_words,
                         uint64_t *rows) {
    double *signature = malloc(params->size * sizeof *signature);
    bmh_status status = signature ? BMH_OK : BMH_NO_MEMORY;
    for (size_t i = 0; i < bags->count && status == BMH_OK; i++) {
        for (size_t j = 0; j < params->size; j++) signature[j] = INFINITY;
        bmh_bags bag = {1, bags->offsets + i, bags->ids, bags->weights};
        status = bmh_bags_lower(&bag, params, signature);
        make_row(signature, params->size, plane_words, rows + i * bmh_row_words(params->size));
    }
    free(signature);
    return status;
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

static uint64_t *piece_at(const bmh_pieces *pieces, size_t i) {
    return pieces->words + i * (BMH_PIECE_WORDS + 1);
}

static uint64_t checksum_of(const bmh_pieces *pieces, size_t i) {
    uint64_t copy[BMH_PIECE_WORDS], *next = piece_at(pieces, i + (i + 1 < pieces->count));
    return bmh_active->copy_piece(piece_at(pieces, i), pieces->names[i], copy, next);
}

bool bmh_swap_rows(const bmh_pieces *pieces, const int64_t *starts, size_t n, size_t row_words,
                   uint64_t *old_rows, const uint64_t *new_rows) {
    for (size_t i = 0; i < pieces->sealed; i++)
        if (checksum_of(pieces, i) != piece_at(pieces, i)[BMH_PIECE_WORDS]) return false;
    for (size_t row = 0; row < n; row++) {
        for (size_t done = 0, words; done < row_words; done += words) {
            size_t at = (size_t)starts[row] + done, within = at % BMH_PIECE_WORDS;
            uint64_t *stored = piece_at(pieces, at / BMH_PIECE_WORDS) + within;
            words = smaller_size(row_words - done, BMH_PIECE_WORDS - within);
            memcpy(old_rows + row * row_words + done, stored, words * sizeof *stored);
            if (new_rows) memcpy(stored, new_rows + row * row_words + done, words * sizeof *stored);
        }
    }
    for (size_t i = 0; new_rows && i < pieces->count; i++)
        piece_at(pieces, i)[BMH_PIECE_WORDS] = checksum_of(pieces, i);
    return true;
}

void bmh_count_unequal(const uint64_t *const *rows, size_t planes, size_t count,
                       const uint64_t *query, size_t row_words, uint32_t *unequal) {
    bmh_active->count_unequal(rows, planes, count, query, row_words, unequal);
}
