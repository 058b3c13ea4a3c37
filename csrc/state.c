#include "state.h"

#include <math.h>
#include <string.h>

#include "heap.h"
#include "kernels.h"

#define CHUNK 256
/* Within one large batch, this many distinct elements are gathered to fold their repeats. */
#define BATCH_CAP 16384
/* From this length on, a batch without repeats is worth expanding as it is. */
#define LARGE_BATCH 1024

bmh_state bmh_state_new(const bmh_params *params) {
    return (bmh_state){.params = *params,
                       .tree = {.size = params->size},
                       .retained = {.value_size = sizeof(double) + sizeof(bmh_process)},
                       .whole = true};
}

void bmh_state_free(bmh_state *state) {
    bmh_maxtree_free(&state->tree);
    bmh_table_free(&state->retained);
}

/* About (m log2 m) / 2, so that a drain, which costs up to m ln m points, is cheap per process. */
static size_t retained_cap(const bmh_state *state) {
    size_t cap = 0;
    for (size_t left = state->params.size / 2; left; left /= 4) cap += state->params.size;
    return cap;
}

/* A bag of weight W has h_max <= m (ln m + c) / W with probability exp(-exp(-c)). A miss costs a
 * second pass, so c grows with the cost of a pass. A few elements make long octaves, which stop at
 * h_max by themselves, so for them a high limit is free. It decides speed, never the result. */
static double provisional_limit(const bmh_params *params, size_t n, double weight) {
    double m = params->size, log_m = log(m);
    double c = n <= 8 ? 4.5 : log(log_m + 4 + (double)n / (8 * m));
    return m * (log_m + c) * (1 + params->epsilon) / weight;
}

/* Applies the points up to the limit. True if no later point can matter. */
static bool expand(bmh_state *state, const uint64_t *ids, const double *weights, size_t n,
                   double limit) {
    limit = fmin(limit, bmh_maxtree_h_max(&state->tree));
    bmh_active->expand(&state->params, limit, ids, weights, n, state->tree.signature);
    return bmh_maxtree_repair(&state->tree) <= limit;
}

/* Applies the points of the retained processes not yet drained. The tree must be allocated. */
static void apply_retained(bmh_state *state) {
    size_t n = state->retained.count - state->drained;
    if (n == 0) return;
    const uint64_t *ids = state->retained.ids + state->drained;
    const double *weights = (double *)state->retained.values + state->drained;
    double limit =
        provisional_limit(&state->params, n, bmh_active->weigh(&state->params, weights, n));
    while (!expand(state, ids, weights, n, limit)) limit *= 1.5;
    state->drained = state->retained.count;
}

static void forget_retained(bmh_state *state) {
    state->retained.count = state->drained = state->pushed = 0;
    state->whole = false;
}

static size_t screen(const bmh_state *state, const uint64_t *ids, const double *weights, size_t n,
                     uint64_t *kept_ids, double *kept_weights) {
    return bmh_active->screen(&state->params, bmh_maxtree_h_max(&state->tree), ids, weights, n,
                              kept_ids, kept_weights);
}

/* The heap lies behind the weights in the table's block, and is built anew when that grows. */
static bmh_process *heap_of(const bmh_table *table) {
    return (bmh_process *)((double *)table->values + table->capacity);
}

/* Processes enter the heap only once h_max falls: most are drained and forgotten before that. */
static void push_newcomers(bmh_state *state) {
    const bmh_table *table = &state->retained;
    double earliest[CHUNK + BMH_MAX_LANES];
    if (!state->pushed) state->in_heap = 0;
    while (state->pushed < table->count) {
        size_t first = state->pushed, n = smaller_size(CHUNK, table->count - first);
        const uint64_t *ids = table->ids + first;
        bmh_active->earliest_points(&state->params, ids, (double *)table->values + first, n, earliest);
        for (size_t i = 0; i < n; i++)
            bmh_heap_push(heap_of(table), state->in_heap++, (bmh_process){earliest[i], ids[i]});
        state->pushed += n;
    }
}

size_t bmh_state_evict(bmh_state *state) {
    bmh_table *table = &state->retained;
    if (!table->count) return 0;
    push_newcomers(state);
    bmh_process *heap = heap_of(table);
    double *weights = table->values, h_max = bmh_maxtree_h_max(&state->tree);
    for (; state->in_heap && heap->earliest > h_max; bmh_heap_pop(heap, state->in_heap--))
        if (!state->whole) weights[*bmh_table_slot(table, heap->id) - 1] = 0;
    if (state->whole || state->in_heap == table->count) return state->in_heap;
    for (size_t from = 0, to = 0; from < table->count; to += weights[from++] > 0) {
        table->ids[to] = table->ids[from];
        weights[to] = weights[from];
    }
    state->drained = state->drained == table->count ? state->in_heap : 0;
    table->count = state->pushed = state->in_heap;
    bmh_table_reindex(table);
    return state->in_heap;
}

static bool reserve(bmh_state *state, size_t capacity) {
    if (capacity > state->retained.capacity) state->pushed = 0;
    return bmh_table_reserve(&state->retained, capacity);
}

bool bmh_state_drain(bmh_state *state) {
    if (!bmh_maxtree_reserve(&state->tree)) return false;
    if (state->drained == state->retained.count) return true;
    apply_retained(state);
    if (!state->whole || state->retained.count > bmh_state_small_bag(state)) {
        forget_retained(state);
        bmh_table_free(&state->retained);
    }
    return true;
}

/* There must be room for n more. */
static void retain(bmh_state *state, const uint64_t *ids, const double *weights, size_t n) {
    bmh_table table = state->retained; /* a copy, which the compiler can keep in registers */
    double *retained_weights = table.values, smallest = state->params.smallest;
    for (size_t i = 0; i < n; i++) {
        uint32_t *slot = bmh_table_slot(&table, ids[i]);
        if (!*slot) {
            if (weights[i] >= smallest)
                retained_weights[bmh_table_append(&table, slot, ids[i])] = weights[i];
        } else if (weights[i] > retained_weights[*slot - 1]) {
            retained_weights[*slot - 1] = weights[i];
            state->drained = smaller_size(state->drained, *slot - 1);
            state->pushed = 0; /* its earliest point has come forward */
        }
    }
    state->retained.count = table.count;
}

/* Screens and retains a batch. Needs room for one chunk, and the tree unless there is room for all:
 * when the table cannot grow it is drained instead, so that a batch never stops halfway. */
static void retain_batch(bmh_state *state, const uint64_t *ids, const double *weights, size_t n) {
    bmh_table *table = &state->retained;
    size_t cap = retained_cap(state) > BATCH_CAP ? retained_cap(state) : BATCH_CAP;
    uint64_t kept_ids[CHUNK + BMH_MAX_LANES];
    double kept_weights[CHUNK + BMH_MAX_LANES];
    for (size_t i = 0; i < n; i += CHUNK) {
        size_t count = smaller_size(CHUNK, n - i), needed = table->count + count;
        size_t wanted = smaller_size(table->count + n - i, smaller_size(8 * needed, cap));
        if (needed > table->capacity && (needed > cap || !reserve(state, wanted))) {
            apply_retained(state);
            forget_retained(state);
            bmh_table_reindex(table);
        }
        if (state->whole || isinf(bmh_maxtree_h_max(&state->tree)))
            retain(state, ids + i, weights + i, count);
        else
            retain(state, kept_ids, kept_weights,
                   screen(state, ids + i, weights + i, count, kept_ids, kept_weights));
    }
}

/* Looks for two equal ids in a sample spread over the batch. Repeats inflate the batch's weight,
 * which would make its provisional limit far too small. */
static bool seems_repeated(const uint64_t *ids, size_t n) {
    enum { SAMPLES = 512, SLOTS = 4 * SAMPLES };
    uint64_t sample[SAMPLES + 1] = {0}, scatter = 0;
    uint16_t slots[SLOTS] = {0};
    size_t count = smaller_size(SAMPLES, n / 32), stride = n / count;
    for (size_t i = 0; i < count; i++) {
        size_t at = i * stride;
        if (at + 1 < n && ids[at] == ids[at + 1]) return true; /* sorted by element */
        scatter = scatter * UINT64_C(0xD1342543DE82EF95) + 1;
        sample[i + 1] = ids[at + (size_t)((scatter >> 48) * stride >> 16)];
    }
    for (size_t i = 1; i <= count; i++) {
        uint16_t *slot = slots + (sample[i] * UINT64_C(0x9E3779B97F4A7C15) >> 53);
        if (*slot && sample[*slot] == sample[i]) return true;
        *slot = (uint16_t)i;
    }
    return false;
}

/* Call once the signature has points that are not of retained processes. */
static void evict_for_good(bmh_state *state) {
    if (state->whole) state->pushed = 0; /* those popped so far are still in the table */
    state->whole = false;
    bmh_state_evict(state);
}

static void merge_signature(bmh_state *state, const double *signature) {
    double *own = state->tree.signature;
    for (size_t i = 0; i < state->params.size; i++)
        own[i] = signature[i] < own[i] ? signature[i] : own[i];
    bmh_maxtree_repair(&state->tree);
    evict_for_good(state);
}

bool bmh_state_update(bmh_state *state, const uint64_t *ids, const double *weights, size_t n,
                      double weight, const double *signature) {
    bmh_table *table = &state->retained;
    size_t cap = retained_cap(state);
    if (weight == 0) n = 0;
    if (signature && isinf(signature[0])) signature = NULL;
    bool large = n >= LARGE_BATCH && n > state->params.size;
    bool may_drain = large || table->count + n > cap;
    if (!reserve(state, may_drain ? smaller_size(n, CHUNK) : table->count + n) ||
        ((may_drain || signature) && !bmh_maxtree_reserve(&state->tree)))
        return false;

    if (signature) merge_signature(state, signature);
    if (large && !seems_repeated(ids, n)) {
        bool complete = expand(state, ids, weights, n, provisional_limit(&state->params, n, weight));
        evict_for_good(state);
        if (complete) return true;
    }
    retain_batch(state, ids, weights, n);
    /* Drain a table that is over its cap, and also one that a large batch has left oversized. */
    if (may_drain && (table->count > cap || table->capacity > 2 * (cap + CHUNK))) {
        apply_retained(state);
        forget_retained(state);
        bmh_table_free(table);
    }
    return true;
}
