/* A sketch: the BagMinHash state and, where repeats add up, the totals that feed it. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"
#include "state.h"
#include "total.h"

struct bmh_sketch {
    bmh_state state;
    bmh_table totals;
    size_t culprit;
};

bmh_sketch *bmh_sketch_new(const bmh_params *params) {
    bmh_sketch *sketch = malloc(sizeof *sketch);
    if (sketch)
        *sketch = (bmh_sketch){bmh_state_new(params), {.value_size = sizeof(bmh_total)}, 0};
    return sketch;
}

void bmh_sketch_free(bmh_sketch *sketch) {
    if (!sketch) return;
    bmh_state_free(&sketch->state);
    bmh_table_free(&sketch->totals);
    free(sketch);
}

static bmh_total *total_at(const bmh_table *table, size_t entry) {
    return (bmh_total *)table->values + entry;
}

/* Works out in `staged` the new total of each element in the batch, leaving the sketch alone. */
static bmh_status stage_totals(bmh_sketch *sketch, const uint64_t *ids, const double *weights,
                               size_t n, bmh_table *staged, size_t *new_elements) {
    const bmh_table *totals = &sketch->totals;
    if (!bmh_table_reserve(staged, smaller_size(n, 1024))) return BMH_NO_MEMORY;
    for (size_t i = 0; i < n; i++) {
        if (weights[i] == 0) continue;
        if (staged->count == staged->capacity && !bmh_table_reserve(staged, staged->count + 1))
            return BMH_NO_MEMORY;
        uint32_t *slot = bmh_table_slot(staged, ids[i]);
        if (!*slot) {
            uint32_t known = totals->count ? *bmh_table_slot(totals, ids[i]) : 0;
            *total_at(staged, bmh_table_append(staged, slot, ids[i])) =
                known ? *total_at(totals, known - 1) : (bmh_total){{0}};
            *new_elements += !known;
        }
        if (!bmh_total_add(total_at(staged, *slot - 1), weights[i])) {
            sketch->culprit = i;
            return BMH_TOTAL_TOO_LARGE;
        }
    }
    return BMH_OK;
}

/* Totals only grow, so the state's rule of the largest weight keeps the newest. */
static bool feed_totals(bmh_state *state, const bmh_table *staged, const double *signature) {
    double *values = malloc((staged->count + 1) * sizeof *values);
    if (!values) return false;
    for (size_t i = 0; i < staged->count; i++) values[i] = bmh_total_value(total_at(staged, i));
    double weight = bmh_active->weigh(&state->params, values, staged->count);
    bool fed = bmh_state_update(state, staged->ids, values, staged->count, weight, signature);
    free(values);
    return fed;
}

/* Cannot fail, given that `totals` is empty or has room. */
static void commit_totals(bmh_table *totals, bmh_table *staged) {
    if (totals->count == 0 && totals->capacity < staged->count) {
        bmh_table empty = *totals;
        *totals = *staged;
        *staged = empty;
    }
    for (size_t i = 0; i < staged->count; i++) {
        uint32_t *slot = bmh_table_slot(totals, staged->ids[i]);
        if (!*slot) bmh_table_append(totals, slot, staged->ids[i]);
        *total_at(totals, *slot - 1) = *total_at(staged, i);
    }
}

static bmh_status update_sums(bmh_sketch *sketch, const uint64_t *ids, const double *weights,
                              size_t n, const double *signature) {
    bmh_table *totals = &sketch->totals, staged = {.value_size = sizeof(bmh_total)};
    size_t new_elements = 0;
    bmh_status status = stage_totals(sketch, ids, weights, n, &staged, &new_elements);
    if (status == BMH_OK) {
        bool has_room = !totals->count || bmh_table_reserve(totals, totals->count + new_elements);
        if (has_room && feed_totals(&sketch->state, &staged, signature))
            commit_totals(totals, &staged);
        else
            status = BMH_NO_MEMORY;
    }
    bmh_table_free(&staged);
    return status;
}

bmh_status bmh_sketch_update(bmh_sketch *sketch, const uint64_t *ids, const double *weights,
                             size_t n, const double *signature) {
    bmh_state *state = &sketch->state;
    double weight = bmh_active->weigh(&state->params, weights, n);
    if (weight < 0) {
        sketch->culprit = bmh_first_bad_weight(weights, n);
        return BMH_BAD_WEIGHT;
    }
    if (state->params.sums) return update_sums(sketch, ids, weights, n, signature);
    return bmh_state_update(state, ids, weights, n, weight, signature) ? BMH_OK : BMH_NO_MEMORY;
}

bmh_status bmh_sketch_signature(bmh_sketch *sketch, double *signature) {
    bmh_state *state = &sketch->state;
    if (!bmh_state_drain(state)) return BMH_NO_MEMORY;
    memcpy(signature, state->tree.signature, state->params.size * sizeof *signature);
    return BMH_OK;
}

size_t bmh_sketch_culprit(const bmh_sketch *sketch) { return sketch->culprit; }
double bmh_sketch_h_max(const bmh_sketch *sketch) { return bmh_maxtree_h_max(&sketch->state.tree); }
size_t bmh_sketch_retained(bmh_sketch *sketch) { return bmh_state_evict(&sketch->state); }

size_t bmh_sketch_bytes(const bmh_sketch *sketch) {
    return sizeof *sketch + bmh_maxtree_bytes(&sketch->state.tree) +
           bmh_table_bytes(&sketch->state.retained) + bmh_table_bytes(&sketch->totals);
}

/* The totals determine the signature, so a sum sketch saves nothing else. */
static size_t save_totals(const bmh_table *totals, uint64_t *ids, double *weights) {
    size_t count = 0;
    for (size_t i = 0; i < totals->count; i++) {
        double parts[BMH_TOTAL_PARTS];
        size_t n = bmh_total_parts(*total_at(totals, i), parts);
        for (size_t j = 0; ids && j < n; j++) {
            ids[count + j] = totals->ids[i];
            weights[count + j] = parts[j];
        }
        count += n;
    }
    return count;
}

bmh_status bmh_sketch_prepare_save(bmh_sketch *sketch, size_t *entries, bool *has_signature) {
    bmh_state *state = &sketch->state;
    bool sums = state->params.sums;
    if (!sums && state->retained.count > bmh_state_small_bag(state) && !bmh_state_drain(state))
        return BMH_NO_MEMORY;
    *entries = sums ? save_totals(&sketch->totals, NULL, NULL) : state->retained.count;
    *has_signature = !sums && !state->whole;
    return BMH_OK;
}

void bmh_sketch_save(const bmh_sketch *sketch, uint64_t *ids, double *weights, double *signature) {
    const bmh_state *state = &sketch->state;
    if (signature) memcpy(signature, state->tree.signature, state->params.size * sizeof *signature);
    if (state->params.sums) {
        save_totals(&sketch->totals, ids, weights);
    } else if (state->retained.count) {
        memcpy(ids, state->retained.ids, state->retained.count * sizeof *ids);
        memcpy(weights, state->retained.values, state->retained.count * sizeof *weights);
    }
}

static size_t count_matches(const double *a, const double *b, size_t size) {
    return bmh_active->count_matches(a, b, size);
}

uintptr_t bmh_sketch_functions_address(void) {
    static const bmh_sketch_functions functions = {
        .new_sketch = bmh_sketch_new,
        .free_sketch = bmh_sketch_free,
        .update = bmh_sketch_update,
        .culprit = bmh_sketch_culprit,
        .signature = bmh_sketch_signature,
        .h_max = bmh_sketch_h_max,
        .retained = bmh_sketch_retained,
        .bytes = bmh_sketch_bytes,
        .prepare_save = bmh_sketch_prepare_save,
        .save = bmh_sketch_save,
        .count_matches = count_matches,
    };
    return (uintptr_t)&functions;
}
