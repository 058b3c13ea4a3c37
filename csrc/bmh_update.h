/* Adds events to a group of a store's keys: from their stored values to the values that replace
 * them. docs/formats.md specifies the values, and no byte of them is trusted.
 *
 * The caller reads and writes the tables between three steps: plan, compute and encode. A step that
 * fails returns false, and leaves the reason in the update's `status` or `damage`. */
#ifndef BMH_UPDATE_H
#define BMH_UPDATE_H

#include "bmh.h"

/* cffi: begin */
/* A key's hash table of totals grows to keep this many entries in a bucket, on average. */
enum { BMH_ENTRIES_PER_BUCKET = 56 };

/* Value i is data[offsets[i] .. offsets[i + 1]), and numbers[i] is its key in its table. */
typedef struct {
    size_t count;
    int64_t *numbers, *offsets;
    uint8_t *data;
} bmh_values;

/* The keys that a commit writes to, and their events. A key's code is its index in these arrays. */
typedef struct {
    const bmh_params *params;
    int64_t small_limit; /* a key with more entries becomes large */
    int64_t most_totals; /* a record that counts more is damaged */
    const int64_t *slots;
    const bool *is_new;
    const uint8_t *text;
    const int64_t *text_offsets;
    const bmh_bags *events;
} bmh_key_events;

typedef struct {
    bmh_status status;
    const char *damage;
    size_t count;     /* of the keys in the group */
    int64_t repeated; /* events with an element that their key was known to have already */
    /* After planning, the numbers of the values to load. After encoding, the values to store. */
    bmh_values totals, signatures, records;
} bmh_update;

/* Returns an empty update, or NULL if memory is short. It owns all the arrays that it points to. */
bmh_update *bmh_update_new(void);
void bmh_update_free(bmh_update *update);

/* Chooses the group: the first of the `count` codes, and as many more as keep it under
 * `most_entries` events and totals. The codes' slots must ascend. `records` has their records, but
 * for slots that were never used. `keys` and `codes` must outlive the update. */
bool bmh_update_plan(bmh_update *update, const bmh_key_events *keys, const int64_t *codes,
                     size_t count, const bmh_values *records, int64_t most_entries);

/* Computes the keys' new sketches, given the values that the plan asked for. Unless it is NULL,
 * `merged_in` has for each key of the group a signature to merge into its own, or NULL. The rows of
 * the keys whose records change go to rows[plane][key][word], which has room for all the keys. */
bool bmh_update_compute(bmh_update *update, const bmh_values *buckets, const bmh_values *signatures,
                        const double *const *merged_in, uint64_t *rows);

/* Encodes the changed records and signatures. A key that needs a cell takes `*next_cell`, which
 * then advances. */
bool bmh_update_encode(bmh_update *update, int64_t *next_cell);
/* cffi: end */

#endif
