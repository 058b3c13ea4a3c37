/* The vectorised steps. Each back end compiles the same source (kernels/all.h) over its own lanes,
 * and all give the same bits. */
#ifndef BMH_KERNELS_H
#define BMH_KERNELS_H

#include <float.h>

#include "bmh_neighbors.h"
#include "bmh_query.h"
#include "bmh_records.h"
#include "bmh_scores.h"
#include "bmh_search.h"

#if defined(__FAST_MATH__) || (FLT_EVAL_METHOD != 0 && FLT_EVAL_METHOD != 16)
#error "signatures need plain IEEE double arithmetic: no fast-math, no excess precision"
#endif

#if defined(__x86_64__) && defined(__GNUC__)
#define BMH_X86 1
#endif

/* Output arrays of `screen` and `earliest_points` need this many spare entries. */
#define BMH_MAX_LANES 8

typedef struct {
    const char *name;
    /* The sum of the weights as the grid bounds them, or a negative number if one is invalid. */
    double (*weigh)(const bmh_params *params, const double *weights, size_t n);
    /* Copies out the elements whose process may have a point up to `limit`; returns how many. */
    size_t (*screen)(const bmh_params *params, double limit, const uint64_t *ids,
                     const double *weights, size_t n, uint64_t *kept_ids, double *kept_weights);
    /* For each element, a point before which its process has none. */
    void (*earliest_points)(const bmh_params *params, const uint64_t *ids, const double *weights,
                            size_t n, double *points);
    /* Lowers the signature by every relevant point up to `limit`, or up to h_max if that falls
     * below it. BMH_MAX_LANES spare entries after the signature are overwritten. */
    void (*expand)(const bmh_params *params, double limit, const uint64_t *ids,
                   const double *weights, size_t n, double *signature);
    double (*largest)(const double *values, size_t n);
    void (*text_ids)(const uint8_t *text, const int64_t *offsets, size_t n, uint64_t *ids);
    /* Returns the piece's checksum, and meanwhile has the next piece fetched from memory. */
    uint64_t (*copy_piece)(const void *from, uint64_t name, uint64_t *to, const void *next);
    void (*count_unequal)(const uint64_t *const *rows, size_t planes, size_t count,
                          const uint64_t *query, size_t row_words, uint32_t *unequal);
    /* Copies out the members whose rows differ from row `a` in at most `most_unequal` parts. */
    size_t (*keep_close)(const uint64_t *rows, size_t row_words, uint32_t a, const uint32_t *members,
                         size_t n, uint32_t most_unequal, uint32_t *kept);
    size_t (*count_matches)(const double *a, const double *b, size_t size);
    /* Rounds each weight to a step of the grid, or to 0 if it is below the first. */
    void (*round_weights)(const bmh_params *params, double *weights, size_t n);
    double (*shared_weight)(bmh_bag a, bmh_bag b);
    /* Copies stored entries to columns. Returns false if a weight is out of range. */
    bool (*unpack_entries)(const uint8_t *entries, size_t n, uint64_t *ids, double *weights);
    /* Adds up a bag's weights, copies out the elements that pass the query's filter, and returns
     * how many. ids[-1] must differ from ids[0]. Each array needs BMH_MAX_LANES spare entries. */
    size_t (*filter_entries)(const bmh_query *query, const uint64_t *ids, const double *weights,
                             size_t n, uint64_t *kept_ids, double *kept_weights, double *total);
    /* Adds up the smaller cells for the first `places` of a slab. Returns the set of the strips in
     * which a sum reaches `needed`. */
    uint64_t (*add_columns)(const bmh_column *columns, size_t count, size_t places, uint16_t needed,
                            uint16_t *sums);
    /* Returns the set of a strip's places at which listed + unit * sum reaches `needed`. */
    uint64_t (*reaching_places)(const double *listed, const uint16_t *sums, double unit,
                                double needed);
} bmh_kernels;

extern const bmh_kernels bmh_portable_kernels, bmh_avx2_kernels, bmh_avx512_kernels;
extern const bmh_kernels *bmh_active;

static inline size_t smaller_size(size_t a, size_t b) { return a < b ? a : b; }

#endif
