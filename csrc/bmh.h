/* The BagMinHash core. A call that returns an error has changed nothing. Nothing here locks:
 * one sketch belongs to one thread at a time. */
#ifndef BMH_H
#define BMH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* cffi: begin */
typedef enum { BMH_OK, BMH_NO_MEMORY, BMH_BAD_WEIGHT, BMH_TOTAL_TOO_LARGE } bmh_status;

typedef struct {
    uint64_t seed;
    uint32_t size;
    bool sums;
    /* The grid: a weight below `smallest` is zero and one above `largest` is `largest`. The steps
     * between them are factors of 1 + epsilon, or float32's own if epsilon is 0. */
    double smallest, largest, epsilon;
} bmh_params;

/* Back ends, fastest first; NULL past the last that this processor runs. */
const char *bmh_backend_name(size_t index);
void bmh_use_backend(size_t index);

/* The address of the `bmh_sketch_functions` below, for csrc/python/sketch_type.c. */
uintptr_t bmh_sketch_functions_address(void);

/* The position of the first weight that is negative, NaN or beyond float32; n if there is none. */
size_t bmh_first_bad_weight(const double *weights, size_t n);

/* Text i is text[offsets[i] .. offsets[i + 1]), as in Arrow. */
void bmh_text_ids(const uint8_t *text, const int32_t *offsets, size_t n, uint64_t *ids);
void bmh_large_text_ids(const uint8_t *text, const int64_t *offsets, size_t n, uint64_t *ids);

/* Many bags in columns: bag i is entries offsets[i] to offsets[i + 1]. */
typedef struct {
    size_t count;
    int64_t *offsets;
    uint64_t *ids;
    double *weights;
} bmh_bags;

/* Copies event i to entry offsets[codes[i]], and advances that offset. */
void bmh_bags_scatter(bmh_bags *bags, const int64_t *codes, const uint64_t *ids,
                      const double *weights, size_t n);
/* In place: orders each bag by id and folds repeats into the largest weight or the exact total.
 * An error leaves the bags spoilt. */
bmh_status bmh_bags_reduce(bmh_bags *bags, bool sums);
/* Sets row i of `signatures` to the minimum of itself and the signature of bag i. On an error, the
 * rows before the failed one are done. */
bmh_status bmh_bags_lower(const bmh_bags *bags, const bmh_params *params, double *signatures);
/* cffi: end */

typedef struct bmh_sketch bmh_sketch;

bmh_sketch *bmh_sketch_new(const bmh_params *params);
void bmh_sketch_free(bmh_sketch *sketch);
/* Adds n events and, unless it is NULL, takes the minimum with another signature. */
bmh_status bmh_sketch_update(bmh_sketch *sketch, const uint64_t *ids, const double *weights,
                             size_t n, const double *signature);
/* The position of the event that caused the last BMH_BAD_WEIGHT or BMH_TOTAL_TOO_LARGE. */
size_t bmh_sketch_culprit(const bmh_sketch *sketch);
bmh_status bmh_sketch_signature(bmh_sketch *sketch, double *signature);
double bmh_sketch_h_max(const bmh_sketch *sketch);
size_t bmh_sketch_retained(bmh_sketch *sketch);
size_t bmh_sketch_bytes(const bmh_sketch *sketch);

/* Saving takes two calls: the first says how much room the second needs. */
bmh_status bmh_sketch_prepare_save(bmh_sketch *sketch, size_t *entries, bool *has_signature);
void bmh_sketch_save(const bmh_sketch *sketch, uint64_t *ids, double *weights, double *signature);

/* The functions of one sketch, through which another extension module can call this one's. */
typedef struct {
    bmh_sketch *(*new_sketch)(const bmh_params *);
    void (*free_sketch)(bmh_sketch *);
    bmh_status (*update)(bmh_sketch *, const uint64_t *, const double *, size_t, const double *);
    size_t (*culprit)(const bmh_sketch *);
    bmh_status (*signature)(bmh_sketch *, double *);
    double (*h_max)(const bmh_sketch *);
    size_t (*retained)(bmh_sketch *);
    size_t (*bytes)(const bmh_sketch *);
    bmh_status (*prepare_save)(bmh_sketch *, size_t *, bool *);
    void (*save)(const bmh_sketch *, uint64_t *, double *, double *);
    /* Counts the equal components of two signatures. */
    size_t (*count_matches)(const double *a, const double *b, size_t size);
} bmh_sketch_functions;

#endif
