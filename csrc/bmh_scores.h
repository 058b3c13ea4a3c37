/* Exact similarities of bags.
 *
 * A bag's total, and the weight that two bags share, are both added up one term at a time in the
 * order of the ids. Rounding is monotone, so the shared weight is at most either total, and equals
 * it for equal bags; and no back end's width changes a bit. */
#ifndef BMH_SCORES_H
#define BMH_SCORES_H

#include "bmh.h"

/* cffi: begin */
/* Finalizes the result of `bmh_bags_reduce` in place: each id gets one positive weight, rounded to
 * the grid. Returns false, with the bags spoilt, if their ids were not in order. */
bool bmh_bags_finalize(bmh_bags *bags, const bmh_params *params, double *totals);
/* shared[i] is the weight that bag rows_a[i] of `a` shares with bag rows_b[i] of `b`. Both
 * must be finalized. */
void bmh_shared_weights(const bmh_bags *a, const int64_t *rows_a, const bmh_bags *b,
                        const int64_t *rows_b, size_t n, double *shared);
/* cffi: end */

/* The entries of one finalized bag. */
typedef struct {
    const uint64_t *ids;
    const double *weights;
    size_t n;
} bmh_bag;

static inline bmh_bag bmh_bag_at(const bmh_bags *bags, size_t row) {
    int64_t start = bags->offsets[row];
    return (bmh_bag){bags->ids + start, bags->weights + start,
                     (size_t)(bags->offsets[row + 1] - start)};
}

/* Rounds the weights in place to the values with which they count in an exact score. */
void bmh_round_to_grid(const bmh_params *params, double *weights, size_t n);
double bmh_shared_weight(bmh_bag a, bmh_bag b);

static inline double bmh_jaccard(double shared, double total_a, double total_b) {
    return shared > 0 ? shared / (total_a + total_b - shared) : 0;
}

#endif
