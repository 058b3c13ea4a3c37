#include "kernels.h"

/* Against a bag this many times longer, searching for each id beats reading all of them. */
#define LOPSIDED 32

void bmh_round_to_grid(const bmh_params *params, double *weights, size_t n) {
    /* The float32 grid is not applied: its steps are finer than a user means to tell apart. */
    if (params->epsilon > 0 || params->smallest == params->largest)
        bmh_active->round_weights(params, weights, n);
}

bool bmh_bags_finalize(bmh_bags *bags, const bmh_params *params, double *totals) {
    int64_t *offsets = bags->offsets, count = 0;
    uint64_t *ids = bags->ids;
    double *weights = bags->weights;
    bmh_round_to_grid(params, weights, (size_t)offsets[bags->count]);
    for (size_t bag = 0; bag < bags->count; bag++) {
        int64_t start = offsets[bag], end = offsets[bag + 1];
        uint64_t previous = 0;
        double total = 0;
        offsets[bag] = count;
        for (int64_t i = start; i < end; previous = ids[i++]) {
            if (ids[i] < previous) return false;
            /* A total's first entry is the total, rounded down to a double. */
            if ((i > start && ids[i] == previous) || weights[i] < FLT_MIN) continue;
            ids[count] = ids[i];
            total += weights[count++] = weights[i];
        }
        totals[bag] = total;
    }
    offsets[bags->count] = count;
    return true;
}

static double shared_by_searching(bmh_bag few, bmh_bag many) {
    double shared = 0;
    for (size_t i = 0, at = 0; i < few.n; i++) {
        for (size_t left = many.n - at; left > 1; left -= left / 2)
            at += many.ids[at + left / 2] <= few.ids[i] ? left / 2 : 0;
        if (many.ids[at] == few.ids[i])
            shared += many.weights[at] < few.weights[i] ? many.weights[at] : few.weights[i];
    }
    return shared;
}

double bmh_shared_weight(bmh_bag a, bmh_bag b) {
    if (a.n < b.n / LOPSIDED) return shared_by_searching(a, b);
    if (b.n < a.n / LOPSIDED) return shared_by_searching(b, a);
    return bmh_active->shared_weight(a, b);
}

void bmh_shared_weights(const bmh_bags *a, const int64_t *rows_a, const bmh_bags *b,
                        const int64_t *rows_b, size_t n, double *shared) {
    for (size_t i = 0; i < n; i++)
        shared[i] =
            bmh_shared_weight(bmh_bag_at(a, (size_t)rows_a[i]), bmh_bag_at(b, (size_t)rows_b[i]));
}
