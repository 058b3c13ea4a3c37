/* Turns input columns into ids and checks their weights. */
#include "kernels.h"

size_t bmh_first_bad_weight(const double *weights, size_t n) {
    const bmh_params any_grid = {.largest = FLT_MAX};
    if (bmh_active->weigh(&any_grid, weights, n) >= 0) return n;
    size_t i = 0;
    while (i < n && weights[i] >= 0 && weights[i] <= FLT_MAX) i++;
    return i;
}

void bmh_large_text_ids(const uint8_t *text, const int64_t *offsets, size_t n, uint64_t *ids) {
    bmh_active->text_ids(text, offsets, n, ids);
}

void bmh_text_ids(const uint8_t *text, const int32_t *offsets, size_t n, uint64_t *ids) {
    enum { CHUNK = 1024 };
    int64_t wide[CHUNK + 1];
    for (size_t start = 0; start < n; start += CHUNK) {
        size_t count = smaller_size(CHUNK, n - start);
        for (size_t i = 0; i <= count; i++) wide[i] = offsets[start + i];
        bmh_active->text_ids(text, wide, count, ids + start);
    }
}
