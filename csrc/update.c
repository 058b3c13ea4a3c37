/* Adds events to a group of a store's keys. bmh_update.h describes the steps. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "bmh_records.h"
#include "bmh_search.h"
#include "bmh_update.h"
#include "linear_hashing.h"

#define NO_CELL UINT32_MAX
#define MOST_ARRAYS 64 /* more than the three steps allocate */

/* One key of the group. */
typedef struct {
    int64_t code, slot, cell;
    int64_t old_kind, old_buckets, old_totals;
    int64_t kind, buckets, totals;
    int64_t most_buckets;         /* how far the loaded buckets allow its hash table to grow */
    int64_t first_loaded, loaded; /* its part of the list of buckets to load */
    double *signature;            /* of a large key */
    bool has_new_signature;
} key_state;

typedef struct {
    bmh_update result; /* first, so that the caller's pointer is also one to the whole */
    const bmh_key_events *input;
    key_state *keys;
    bmh_records old;         /* of the keys that have a record */
    const int64_t *to_load;  /* the numbers of the buckets to load */
    bmh_bags merged;         /* each key's loaded entries and events together */
    bmh_records changed;     /* the new records that differ from the old */
    key_state **changed_keys;
    void *arrays[MOST_ARRAYS];
    size_t array_count;
} group_state;

bmh_update *bmh_update_new(void) { return calloc(1, sizeof(group_state)); }

void bmh_update_free(bmh_update *update) {
    group_state *group = (group_state *)update;
    while (group->array_count) free(group->arrays[--group->array_count]);
    free(group);
}

/* Allocates an array that is freed with the group. On failure it sets the group's status. */
static void *new_array(group_state *group, int64_t count, size_t item_bytes) {
    void *array = NULL;
    if (group->array_count < MOST_ARRAYS) array = malloc(count ? (size_t)count * item_bytes : 1);
    if (array)
        group->arrays[group->array_count++] = array;
    else
        group->result.status = BMH_NO_MEMORY;
    return array;
}

static int64_t *new_integers(group_state *group, int64_t count) {
    return new_array(group, count, sizeof(int64_t));
}

/* Allocates an empty list with room for so many values and bytes. */
static bmh_values new_values(group_state *group, int64_t count, int64_t bytes) {
    bmh_values values = {0, new_integers(group, count), new_integers(group, count + 1),
                         new_array(group, bytes, 1)};
    if (values.offsets) values.offsets[0] = 0;
    return values;
}

/* Allocates empty columns with room for so many records, bytes of text and entries. */
static bmh_records new_records(group_state *group, int64_t count, int64_t text_bytes,
                               int64_t entries) {
    bmh_records records = {.kinds = new_integers(group, count),
                           .cells = new_integers(group, count),
                           .buckets = new_integers(group, count),
                           .numbers = new_integers(group, count),
                           .text_offsets = new_integers(group, count + 1),
                           .entry_offsets = new_integers(group, count + 1),
                           .text = new_array(group, text_bytes, 1),
                           .ids = new_array(group, entries, sizeof(uint64_t)),
                           .weights = new_array(group, entries, sizeof(double))};
    if (!group->result.status) records.text_offsets[0] = records.entry_offsets[0] = 0;
    return records;
}

static bool report_damage(group_state *group, const char *damage) {
    group->result.damage = damage;
    return false;
}

static int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
static int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
static int64_t length_at(const int64_t *offsets, int64_t i) { return offsets[i + 1] - offsets[i]; }

/* Copies 64-bit numbers to or from their stored form, which is little-endian. */
static void copy_words(void *to, const void *from, size_t count) {
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    memcpy(to, from, 8 * count);
#else
    for (size_t i = 0; i < 8 * count; i++) ((uint8_t *)to)[i] = ((const uint8_t *)from)[i ^ 7];
#endif
}

/* ---- A large key's hash table of totals, which grows by linear hashing ---- */

static int64_t buckets_for(int64_t entries) {
    return (entries + BMH_ENTRIES_PER_BUCKET - 1) / BMH_ENTRIES_PER_BUCKET;
}

static int64_t bucket_number(const key_state *key, int64_t bucket) {
    return (int64_t)((uint64_t)key->slot << 32 | (uint64_t)bucket);
}

/* ---- Planning ---- */

static bool decode_old_records(group_state *group, const bmh_values *records) {
    int64_t bytes = records->offsets[records->count] - records->offsets[0];
    group->old = new_records(group, (int64_t)records->count, bytes, bytes / BMH_ENTRY_BYTES);
    if (group->result.status) return false;
    group->old.count = records->count;
    const char *damage = bmh_decode_records(records->data, records->offsets, &group->old);
    return !damage || report_damage(group, damage);
}

/* Fills in what the old record says of key i, and checks that the record is that key's. */
static bool read_key(group_state *group, int64_t i, int64_t code) {
    const bmh_key_events *input = group->input;
    const bmh_records *old = &group->old;
    key_state *key = group->keys + i;
    *key = (key_state){.code = code, .slot = input->slots[code], .cell = NO_CELL, .old_kind = BMH_FREE};
    if ((size_t)i < old->count) {
        key->cell = old->cells[i];
        key->old_kind = old->kinds[i];
        key->old_buckets = old->buckets[i];
        key->old_totals = key->old_kind == BMH_LARGE ? old->numbers[i] : 0;
    }
    int64_t text_bytes = length_at(input->text_offsets, code);
    bool is_its_own = key->old_kind == BMH_FREE
                          ? input->is_new[code]
                          : text_bytes == length_at(old->text_offsets, i) &&
                                !memcmp(input->text + input->text_offsets[code],
                                        old->text + old->text_offsets[i], (size_t)text_bytes);
    if (!is_its_own) return report_damage(group, "a key leads to the record of another");
    /* Arrays are sized by this number. */
    if (key->old_totals > input->most_totals)
        return report_damage(group, "a record counts more totals than there are");
    if (key->old_buckets && !input->params->sums)
        return report_damage(group, "a max store has totals");
    int64_t events = length_at(input->events->offsets, code);
    key->most_buckets = larger(key->old_buckets, buckets_for(key->old_totals + events));
    return true;
}

static void set_bit(uint64_t *bits, int64_t index) { bits[index / 64] |= UINT64_C(1) << index % 64; }

/* Lists, in order, the buckets that a key's events fall in or may cause to split. `marks` has a bit
 * for each bucket, and is all zero before and after. */
static void list_buckets(group_state *group, key_state *key, uint64_t *marks) {
    const bmh_bags *events = group->input->events;
    bmh_values *list = &group->result.totals;
    key->first_loaded = (int64_t)list->count;
    if (!key->old_buckets) return;
    for (int64_t at = events->offsets[key->code]; at < events->offsets[key->code + 1]; at++)
        set_bit(marks, bucket_of(hash_of(events->ids[at]), key->old_buckets));
    /* A new bucket is split off from the one that its number, taken as a hash, falls in so far. */
    for (int64_t added = key->old_buckets; added < key->most_buckets; added++)
        set_bit(marks, bucket_of((uint64_t)added, key->old_buckets));
    for (int64_t word = 0; 64 * word < key->old_buckets; word++)
        for (; marks[word]; marks[word] &= marks[word] - 1)
            list->numbers[list->count++] = bucket_number(key, 64 * word + __builtin_ctzll(marks[word]));
    key->loaded = (int64_t)list->count - key->first_loaded;
}

bool bmh_update_plan(bmh_update *update, const bmh_key_events *keys, const int64_t *codes,
                     size_t count, const bmh_values *records, int64_t most_entries) {
    group_state *group = (group_state *)update;
    group->input = keys;
    group->keys = new_array(group, (int64_t)count, sizeof(key_state));
    if (!decode_old_records(group, records)) return false;

    int64_t entries = 0, most_loaded = 0, mark_words = 0;
    for (; update->count < count; update->count++) {
        if (!read_key(group, (int64_t)update->count, codes[update->count])) return false;
        const key_state *key = group->keys + update->count;
        int64_t events = length_at(keys->events->offsets, key->code);
        int64_t touched = smaller(key->old_buckets, events + key->most_buckets - key->old_buckets);
        entries += events + touched * BMH_ENTRIES_PER_BUCKET;
        if (update->count && entries >= most_entries) break;
        most_loaded += touched;
        mark_words = larger(mark_words, key->old_buckets / 64 + 1);
    }

    uint64_t *marks = new_array(group, mark_words, sizeof *marks);
    group->to_load = update->totals.numbers = new_integers(group, most_loaded);
    update->signatures.numbers = new_integers(group, (int64_t)update->count);
    if (update->status) return false;
    memset(marks, 0, (size_t)mark_words * sizeof *marks);
    for (key_state *key = group->keys; key < group->keys + update->count; key++) {
        list_buckets(group, key, marks);
        if (key->old_kind == BMH_LARGE) update->signatures.numbers[update->signatures.count++] = key->cell;
    }
    return true;
}

/* ---- Computing ---- */

/* Counts the distinct ids, whose entries must be adjacent. */
static int64_t count_elements(const uint64_t *ids, int64_t count) {
    int64_t elements = count > 0;
    for (int64_t i = 1; i < count; i++) elements += ids[i] != ids[i - 1];
    return elements;
}

/* Appends entries to the merged bags at `*end`. */
static void append_entries(bmh_bags *to, int64_t *end, const uint64_t *ids, const double *weights,
                           int64_t count) {
    if (!count) return; /* the arrays may then be NULL */
    memcpy(to->ids + *end, ids, (size_t)count * sizeof *ids);
    memcpy(to->weights + *end, weights, (size_t)count * sizeof *weights);
    *end += count;
}

/* Verifies the entries of a key's loaded buckets, and appends them to the merged bags at `*end`. */
static bool append_buckets(group_state *group, const key_state *key, const bmh_values *buckets,
                           int64_t *end) {
    for (int64_t i = key->first_loaded; i < key->first_loaded + key->loaded; i++) {
        if (length_at(buckets->offsets, i) % BMH_ENTRY_BYTES)
            return report_damage(group, "an entry is cut off");
        for (int64_t at = buckets->offsets[i]; at < buckets->offsets[i + 1]; at += BMH_ENTRY_BYTES) {
            uint64_t id;
            double weight;
            copy_words(&id, buckets->data + at, 1);
            copy_words(&weight, buckets->data + at + sizeof id, 1);
            if (!(weight > 0 && weight <= FLT_MAX))
                return report_damage(group, "an entry's weight is out of range");
            if (bucket_number(key, bucket_of(hash_of(id), key->old_buckets)) != group->to_load[i])
                return report_damage(group, "a total is in the wrong bucket");
            group->merged.ids[*end] = id;
            group->merged.weights[(*end)++] = weight;
        }
    }
    return true;
}

/* Makes each key's merged bag from its stored entries and its events, and counts the repeats. It
 * leaves in the key's `totals` how many of them were not loaded. */
static bool merge_events(group_state *group, const bmh_values *buckets) {
    const bmh_bags *events = group->input->events;
    const bmh_records *old = &group->old;
    bmh_update *result = &group->result;
    bmh_bags *merged = &group->merged;
    int64_t count = (int64_t)result->count, end = 0;
    int64_t most = old->entry_offsets[smaller(count, (int64_t)old->count)] +
                   (buckets->offsets[buckets->count] - buckets->offsets[0]) / BMH_ENTRY_BYTES;
    for (int64_t i = 0; i < count; i++) most += length_at(events->offsets, group->keys[i].code);
    *merged = (bmh_bags){result->count, new_integers(group, count + 1),
                         new_array(group, most, sizeof(uint64_t)), new_array(group, most, sizeof(double))};
    if (result->status) return false;

    for (int64_t i = 0; i < count; i++) {
        key_state *key = group->keys + i;
        int64_t start = merged->offsets[i] = end;
        if (!append_buckets(group, key, buckets, &end)) return false;
        if ((key->totals = key->old_totals - (end - start)) < 0)
            return report_damage(group, "a key has more totals than its record says");
        if (key->old_kind == BMH_SMALL)
            append_entries(merged, &end, old->ids + old->entry_offsets[i],
                           old->weights + old->entry_offsets[i], length_at(old->entry_offsets, i));
        result->repeated += count_elements(merged->ids + start, end - start);
        int64_t first = events->offsets[key->code], added = length_at(events->offsets, key->code);
        append_entries(merged, &end, events->ids + first, events->weights + first, added);
        for (int64_t at = end - added; at < end; at++) result->repeated += merged->weights[at] != 0;
    }
    merged->offsets[count] = end;
    if ((result->status = bmh_bags_reduce(merged, group->input->params->sums))) return false;
    for (int64_t i = 0; i < count; i++)
        result->repeated -= count_elements(merged->ids + merged->offsets[i], length_at(merged->offsets, i));
    return true;
}

/* Decides whether key i is small or large, and how many totals and buckets it is to have. */
static void choose_form(group_state *group, int64_t i, bool has_merged_signature) {
    key_state *key = group->keys + i;
    int64_t entries = length_at(group->merged.offsets, i);
    bool is_large = key->old_kind == BMH_LARGE || has_merged_signature || entries > group->input->small_limit;
    key->kind = is_large ? BMH_LARGE : BMH_SMALL;
    if (!is_large || !group->input->params->sums) return;
    key->totals += entries;
    key->buckets = larger(key->old_buckets, buckets_for(key->totals));
    /* One event may add several entries, but buckets were loaded only for the splits that one entry
     * for each event would cause. Any further splits wait for the key's next update. */
    if (key->old_kind == BMH_LARGE) key->buckets = smaller(key->buckets, key->most_buckets);
}

/* Returns a bucket's index among those that a key saves: the loaded ones, and then the new ones. */
static int64_t index_of_bucket(const group_state *group, const key_state *key, int64_t bucket) {
    if (bucket >= key->old_buckets || key->loaded == key->old_buckets)
        return key->loaded + bucket - key->old_buckets;
    const int64_t *loaded = group->to_load + key->first_loaded;
    int64_t index = 0;
    for (int64_t left = key->loaded; left > 1; left -= left / 2)
        index += loaded[index + left / 2] <= bucket_number(key, bucket) ? left / 2 : 0;
    return index;
}

/* Appends the loaded and the new buckets of key i to the result, by a counting sort of its merged
 * bag. `targets` is scratch space with room for the bag. */
static void save_buckets(group_state *group, int64_t i, int64_t *targets) {
    const key_state *key = group->keys + i;
    const uint64_t *ids = group->merged.ids + group->merged.offsets[i];
    const double *weights = group->merged.weights + group->merged.offsets[i];
    int64_t entries = length_at(group->merged.offsets, i);
    int64_t count = key->loaded + key->buckets - key->old_buckets;
    bmh_values *saved = &group->result.totals;
    int64_t *numbers = saved->numbers + saved->count, *ends = saved->offsets + saved->count + 1;
    saved->count += (size_t)count;
    for (int64_t j = 0; j < count; j++) {
        numbers[j] = j < key->loaded ? group->to_load[key->first_loaded + j]
                                     : bucket_number(key, key->old_buckets + j - key->loaded);
        ends[j] = 0;
    }
    for (int64_t j = 0; j < entries; j++) {
        targets[j] = index_of_bucket(group, key, bucket_of(hash_of(ids[j]), key->buckets));
        ends[targets[j]] += BMH_ENTRY_BYTES;
    }
    /* Each bucket's end begins at its start, and advances as the bucket is filled. */
    for (int64_t j = 0, start = ends[-1]; j < count; j++) {
        int64_t bytes = ends[j];
        ends[j] = start;
        start += bytes;
    }
    for (int64_t j = 0; j < entries; j++) {
        uint8_t *entry = saved->data + ends[targets[j]];
        copy_words(entry, ids + j, 1);
        copy_words(entry + sizeof *ids, weights + j, 1);
        ends[targets[j]] += BMH_ENTRY_BYTES;
    }
}

static bool distribute_totals(group_state *group) {
    int64_t count = (int64_t)group->result.count, buckets = 0, entries = 0, longest = 0;
    for (int64_t i = 0; i < count; i++) {
        const key_state *key = group->keys + i;
        if (!key->buckets) continue;
        buckets += key->loaded + key->buckets - key->old_buckets;
        entries += length_at(group->merged.offsets, i);
        longest = larger(longest, length_at(group->merged.offsets, i));
    }
    group->result.totals = new_values(group, buckets, entries * BMH_ENTRY_BYTES);
    int64_t *targets = new_integers(group, longest);
    if (group->result.status) return false;
    for (int64_t i = 0; i < count; i++)
        if (group->keys[i].buckets) save_buckets(group, i, targets);
    return true;
}

/* Verifies and decodes stored signature i. */
static bool decode_signature(group_state *group, const bmh_values *stored, int64_t i, double *signature) {
    size_t size = group->input->params->size;
    const uint8_t *data = stored->data + stored->offsets[i];
    if ((size_t)length_at(stored->offsets, i) != size * sizeof *signature)
        return report_damage(group, "a signature has the wrong size");
    if (!bmh_check_signatures(data, 1, size))
        return report_damage(group, "a signature has a component out of range");
    copy_words(signature, data, size);
    return true;
}

/* Computes the large keys' signatures. Totals only grow, so in a sum store too the new signature is
 * the old one, lowered. */
static bool lower_signatures(group_state *group, const bmh_values *stored,
                             const double *const *merged_in) {
    const bmh_params *params = group->input->params;
    int64_t count = (int64_t)group->result.count, large = 0, decoded = 0;
    size_t size = params->size, bytes = size * sizeof(double);
    for (int64_t i = 0; i < count; i++) large += group->keys[i].kind == BMH_LARGE;
    double *before = new_array(group, 1, bytes), *signature = new_array(group, large, bytes);
    if (group->result.status) return false;

    for (int64_t i = 0; i < count; i++) {
        key_state *key = group->keys + i;
        if (key->kind != BMH_LARGE) continue;
        if (key->old_kind != BMH_LARGE)
            for (size_t j = 0; j < size; j++) before[j] = INFINITY;
        else if (!decode_signature(group, stored, decoded++, before))
            return false;
        const double *other = merged_in && merged_in[i] ? merged_in[i] : before;
        for (size_t j = 0; j < size; j++) signature[j] = other[j] < before[j] ? other[j] : before[j];
        bmh_bags bag = {1, group->merged.offsets + i, group->merged.ids, group->merged.weights};
        if ((group->result.status = bmh_bags_lower(&bag, params, signature))) return false;
        key->has_new_signature = key->old_kind != BMH_LARGE || memcmp(signature, before, bytes);
        key->signature = signature;
        signature += size;
    }
    return true;
}

/* Tells whether key i has to be given a new record and new rows. */
static bool has_changed(const group_state *group, int64_t i) {
    const key_state *key = group->keys + i;
    if (key->kind != key->old_kind) return true;
    if (key->kind == BMH_LARGE)
        return key->has_new_signature || key->totals != key->old_totals || key->buckets != key->old_buckets;
    const bmh_records *old = &group->old;
    const bmh_bags *merged = &group->merged;
    int64_t was = old->entry_offsets[i], now = merged->offsets[i], entries = length_at(merged->offsets, i);
    return entries != length_at(old->entry_offsets, i) ||
           memcmp(old->ids + was, merged->ids + now, (size_t)entries * sizeof(uint64_t)) ||
           memcmp(old->weights + was, merged->weights + now, (size_t)entries * sizeof(double));
}

/* Builds the records of the keys that have changed, but for their cells. */
static bool collect_changed(group_state *group) {
    const bmh_key_events *input = group->input;
    const bmh_bags *merged = &group->merged;
    bmh_records *to = &group->changed;
    int64_t count = (int64_t)group->result.count, text_bytes = 0, entries = 0;
    for (int64_t i = 0; i < count; i++) {
        text_bytes += length_at(input->text_offsets, group->keys[i].code);
        entries += group->keys[i].kind == BMH_SMALL ? length_at(merged->offsets, i) : 0;
    }
    *to = new_records(group, count, text_bytes, entries);
    group->changed_keys = new_array(group, count, sizeof(key_state *));
    if (group->result.status) return false;

    bmh_bags small = {.ids = to->ids, .weights = to->weights};
    for (int64_t i = 0, end = 0; i < count; i++) {
        if (!has_changed(group, i)) continue;
        size_t at = to->count++;
        const key_state *key = group->changed_keys[at] = group->keys + i;
        to->kinds[at] = key->kind;
        to->buckets[at] = key->buckets;
        to->numbers[at] = key->totals;
        int64_t length = length_at(input->text_offsets, key->code);
        memcpy(to->text + to->text_offsets[at], input->text + input->text_offsets[key->code], (size_t)length);
        to->text_offsets[at + 1] = to->text_offsets[at] + length;
        if (key->kind == BMH_SMALL)
            append_entries(&small, &end, merged->ids + merged->offsets[i],
                           merged->weights + merged->offsets[i], length_at(merged->offsets, i));
        to->entry_offsets[at + 1] = end;
    }
    return true;
}

/* Makes the changed keys' rows: a small key's from its entries, a large key's from its signature. */
static bool make_rows(group_state *group, uint64_t *rows) {
    const bmh_params *params = group->input->params;
    const bmh_records *changed = &group->changed;
    size_t words = bmh_row_words(params->size), plane_words = group->result.count * words;
    uint64_t *of_large = new_array(group, BMH_PLANES, words * sizeof *rows);
    if (group->result.status) return false;
    bmh_bags small = {changed->count, changed->entry_offsets, changed->ids, changed->weights};
    if ((group->result.status = bmh_bags_rows(&small, params, plane_words, rows))) return false;
    for (size_t i = 0; i < changed->count; i++) {
        if (changed->kinds[i] != BMH_LARGE) continue;
        bmh_make_rows(group->changed_keys[i]->signature, 1, params->size, of_large);
        for (size_t plane = 0; plane < BMH_PLANES; plane++)
            memcpy(rows + plane * plane_words + i * words, of_large + plane * words, words * sizeof *rows);
    }
    return true;
}

bool bmh_update_compute(bmh_update *update, const bmh_values *buckets, const bmh_values *signatures,
                        const double *const *merged_in, uint64_t *rows) {
    group_state *group = (group_state *)update;
    if (!merge_events(group, buckets)) return false;
    for (int64_t i = 0; i < (int64_t)update->count; i++) choose_form(group, i, merged_in && merged_in[i]);
    return distribute_totals(group) && lower_signatures(group, signatures, merged_in) &&
           collect_changed(group) && make_rows(group, rows);
}

/* ---- Encoding ---- */

static int compare_cells(const void *a, const void *b) {
    int64_t first = (*(key_state *const *)a)->cell, second = (*(key_state *const *)b)->cell;
    return (first > second) - (first < second);
}

/* Encodes the new signatures in the order of their cells, in which they can be appended. */
static bool encode_signatures(group_state *group) {
    key_state **keys = new_array(group, (int64_t)group->changed.count, sizeof *keys);
    if (group->result.status) return false;
    int64_t count = 0, bytes = group->input->params->size * (int64_t)sizeof(double);
    for (size_t i = 0; i < group->changed.count; i++)
        if (group->changed_keys[i]->has_new_signature) keys[count++] = group->changed_keys[i];
    qsort(keys, (size_t)count, sizeof *keys, compare_cells);
    bmh_values *saved = &group->result.signatures;
    *saved = new_values(group, count, count * bytes);
    if (group->result.status) return false;
    for (int64_t i = 0; i < count; i++) {
        saved->numbers[i] = keys[i]->cell;
        saved->offsets[i + 1] = (i + 1) * bytes;
        copy_words(saved->data + i * bytes, keys[i]->signature, group->input->params->size);
    }
    saved->count = (size_t)count;
    return true;
}

bool bmh_update_encode(bmh_update *update, int64_t *next_cell) {
    group_state *group = (group_state *)update;
    bmh_records *changed = &group->changed;
    int64_t count = (int64_t)changed->count;
    int64_t bytes = count * BMH_RECORD_HEADER_BYTES + changed->text_offsets[count] +
                    changed->entry_offsets[count] * BMH_ENTRY_BYTES;
    update->records = new_values(group, count, bytes);
    if (update->status) return false;
    for (int64_t i = 0; i < count; i++) {
        key_state *key = group->changed_keys[i];
        if (key->kind == BMH_LARGE && key->cell == NO_CELL) key->cell = (*next_cell)++;
        changed->cells[i] = key->cell;
        update->records.numbers[i] = key->slot;
    }
    update->records.count = changed->count;
    bmh_encode_records(changed, update->records.data, update->records.offsets);
    return encode_signatures(group);
}
