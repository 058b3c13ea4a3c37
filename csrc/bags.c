/* Many bags at once, in columns: what a keyed stream needs, with no sketch object for each key. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"
#include "state.h"
#include "total.h"

#define SMALL_BUCKET 16

void bmh_bags_scatter(bmh_bags *bags, const int64_t *codes, const uint64_t *ids,
                      const double *weights, size_t n) {
    int64_t *offsets = bags->offsets;
    for (size_t i = 0; i < n; i++) {
        if (i + 32 < n) { /* with many bags, every access here misses the cache */
            __builtin_prefetch(offsets + codes[i + 32], 1);
            __builtin_prefetch(bags->ids + offsets[codes[i + 16]], 1);
            __builtin_prefetch(bags->weights + offsets[codes[i + 16]], 1);
        }
        int64_t at = offsets[codes[i]]++;
        bags->ids[at] = ids[i];
        bags->weights[at] = weights[i];
    }
}

typedef struct {
    uint64_t id;
    double weight;
} entry;

static void insertion_sort(entry *entries, size_t n) {
    for (size_t i = 1; i < n; i++) {
        entry moved = entries[i];
        size_t at = i;
        for (; at > 0 && entries[at - 1].id > moved.id; at--) entries[at] = entries[at - 1];
        entries[at] = moved;
    }
}

/* Radix sort from the highest bit in which the ids differ; small buckets are left unsorted. */
static void sort_roughly(entry *entries, entry *spare, size_t n) {
    uint64_t differing = 0;
    for (size_t i = 1; i < n; i++) differing |= entries[i].id ^ entries[0].id;
    if (!differing) return;
    int bits = n >= 256 ? 8 : 64 - __builtin_clzll(n), digits = 1 << bits;
    int shift = differing >> bits ? 64 - bits - __builtin_clzll(differing) : 0;
    uint64_t digit_mask = (uint64_t)digits - 1;
    size_t starts[257];
    memset(starts, 0, (size_t)(digits + 1) * sizeof *starts);
    for (size_t i = 0; i < n; i++) starts[entries[i].id >> shift & digit_mask]++;
    for (int digit = 1; digit <= digits; digit++) starts[digit] += starts[digit - 1];
    for (size_t i = 0; i < n; i++) spare[--starts[entries[i].id >> shift & digit_mask]] = entries[i];
    memcpy(entries, spare, n * sizeof *entries);
    for (int digit = 0; digit < digits; digit++)
        if (starts[digit + 1] - starts[digit] > SMALL_BUCKET)
            sort_roughly(entries + starts[digit], spare, starts[digit + 1] - starts[digit]);
}

static bool is_sorted(const entry *entries, size_t n) {
    for (size_t i = 1; i < n; i++)
        if (entries[i - 1].id > entries[i].id) return false;
    return true;
}

/* Folds n entries of one id into at most n weights. Returns how many, or -1 for too large a total. */
static int fold(const entry *run, size_t n, bool sums, double *weights) {
    if (!sums || (n == 1 && run->weight >= FLT_MIN)) {
        weights[0] = 0;
        for (size_t i = 0; i < n; i++)
            weights[0] = run[i].weight > weights[0] ? run[i].weight : weights[0];
        return weights[0] > 0;
    }
    bmh_total total = {{0}};
    for (size_t i = 0; i < n; i++)
        if (!bmh_total_add(&total, run[i].weight)) return -1;
    return (int)bmh_total_parts(total, weights);
}

/* Sorts the entries and appends their folded form to the columns at `*count`. */
static bool reduce_bag(bmh_bags *bags, size_t *count, entry *entries, size_t n, bool sums) {
    if (!is_sorted(entries, n)) { /* the rows of a sparse matrix often are */
        if (n > SMALL_BUCKET) sort_roughly(entries, entries + n, n);
        insertion_sort(entries, n);
    }
    for (size_t start = 0, end = 0; start < n; start = end) {
        while (end < n && entries[end].id == entries[start].id) end++;
        int folded = fold(entries + start, end - start, sums, bags->weights + *count);
        if (folded < 0) return false;
        for (; folded; folded--) bags->ids[(*count)++] = entries[start].id;
    }
    return true;
}

bmh_status bmh_bags_reduce(bmh_bags *bags, bool sums) {
    int64_t *offsets = bags->offsets;
    size_t longest = 1, count = 0;
    for (size_t bag = 0; bag < bags->count; bag++)
        if ((size_t)(offsets[bag + 1] - offsets[bag]) > longest)
            longest = (size_t)(offsets[bag + 1] - offsets[bag]);
    entry *entries = malloc(2 * longest * sizeof *entries);
    if (!entries) return BMH_NO_MEMORY;
    bmh_status status = BMH_OK;
    for (size_t bag = 0; bag < bags->count && status == BMH_OK; bag++) {
        size_t start = (size_t)offsets[bag], n = (size_t)offsets[bag + 1] - start;
        for (size_t i = 0; i < n; i++)
            entries[i] = (entry){bags->ids[start + i], bags->weights[start + i]};
        offsets[bag] = (int64_t)count;
        if (bmh_first_bad_weight(bags->weights + start, n) < n)
            status = BMH_BAD_WEIGHT;
        else if (!reduce_bag(bags, &count, entries, n, sums))
            status = BMH_TOTAL_TOO_LARGE;
    }
    offsets[bags->count] = (int64_t)count;
    free(entries);
    return status;
}

static bmh_status lower_bag(const bmh_params *params, const uint64_t *ids, const double *weights,
                            size_t n, double *signature) {
    double weight = bmh_active->weigh(params, weights, n);
    if (weight <= 0) return weight < 0 ? BMH_BAD_WEIGHT : BMH_OK;
    bmh_state state = bmh_state_new(params);
    state.whole = false; /* only the signature is wanted */
    bool done = bmh_state_update(&state, ids, weights, n, weight, signature) &&
                bmh_state_drain(&state);
    if (done) memcpy(signature, state.tree.signature, params->size * sizeof *signature);
    bmh_state_free(&state);
    return done ? BMH_OK : BMH_NO_MEMORY;
}

bmh_status bmh_bags_lower(const bmh_bags *bags, const bmh_params *params, double *signatures) {
    bmh_status status = BMH_OK;
    for (size_t bag = 0; bag < bags->count && status == BMH_OK; bag++) {
        int64_t start = bags->offsets[bag];
        status = lower_bag(params, bags->ids + start, bags->weights + start,
                           (size_t)(bags->offsets[bag + 1] - start), signatures + bag * params->size);
    }
    return status;
}
