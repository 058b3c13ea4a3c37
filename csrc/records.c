#include <float.h>
#include <string.h>

#include "bmh_records.h"
#include "text_id.h"

#define NO_CELL UINT32_MAX

/* Numbers are little-endian. */
static inline uint64_t take(const uint8_t **from, size_t bytes) {
    return little_endian((*from += bytes) - bytes, bytes);
}

static inline double take_float(const uint8_t **from) {
    uint64_t bits = take(from, 8);
    double number;
    memcpy(&number, &bits, sizeof number);
    return number;
}

static inline void put(uint8_t **to, int bytes, uint64_t number) {
    for (int i = 0; i < bytes; i++) (*to)[i] = (uint8_t)(number >> 8 * i);
    *to += bytes;
}

static bool fields_agree(bmh_record_header record) {
    int64_t buckets = record.buckets, number = record.number, rest = record.entry_bytes;
    switch (record.kind) {
    case BMH_FREE: return !record.key_bytes && !rest && !buckets && 0 <= number && number <= UINT32_MAX;
    case BMH_SMALL: return record.key_bytes && rest >= 0 && !buckets && !number;
    case BMH_LARGE:
        return record.key_bytes && !rest && record.cell != NO_CELL && buckets <= number && !buckets == !number;
    default: return false;
    }
}

const char *bmh_read_record_header(const uint8_t *at, int64_t length, bmh_record_header *record) {
    if (length < BMH_RECORD_HEADER_BYTES) return "a record is cut off";
    record->kind = (int64_t)take(&at, 1);
    record->cell = (int64_t)take(&at, 4);
    record->buckets = (int64_t)take(&at, 4);
    record->number = (int64_t)take(&at, 8);
    record->key_bytes = (int64_t)take(&at, 2);
    record->entry_bytes = length - BMH_RECORD_HEADER_BYTES - record->key_bytes;
    if (!fields_agree(*record)) return "a record's fields contradict each other";
    return record->entry_bytes % BMH_ENTRY_BYTES ? "an entry is cut off" : NULL;
}

const char *bmh_check_record(const uint8_t *record, size_t length) {
    return bmh_read_record_header(record, (int64_t)length, &(bmh_record_header){0});
}

bool bmh_decode_entries(const uint8_t *data, size_t count, uint64_t *ids, double *weights) {
    bool in_range = true;
    for (size_t i = 0; i < count; i++) {
        ids[i] = take(&data, 8);
        double weight = weights[i] = take_float(&data);
        in_range &= (weight > 0) & (weight <= FLT_MAX);
    }
    return in_range;
}

bool bmh_check_signatures(const uint8_t *data, size_t count, size_t size) {
    for (; count; count--) {
        size_t finite = 0, infinite = 0;
        for (size_t i = 0; i < size; i++) {
            double component = take_float(&data);
            finite += (component > 0) & (component <= DBL_MAX);
            infinite += component > DBL_MAX;
        }
        if (finite != size && infinite != size) return false;
    }
    return true;
}

const char *bmh_decode_records(const uint8_t *data, const int64_t *offsets, bmh_records *to) {
    int64_t text_bytes = to->text_offsets[0] = 0, entries = to->entry_offsets[0] = 0;
    for (size_t i = 0; i < to->count; i++) {
        bmh_record_header record;
        const char *fault = bmh_read_record_header(data + offsets[i], offsets[i + 1] - offsets[i], &record);
        if (fault) return fault;
        to->kinds[i] = record.kind;
        to->cells[i] = record.cell;
        to->buckets[i] = record.buckets;
        to->numbers[i] = record.number;
        const uint8_t *key = data + offsets[i] + BMH_RECORD_HEADER_BYTES;
        memcpy(to->text + text_bytes, key, (size_t)record.key_bytes);
        int64_t count = record.entry_bytes / BMH_ENTRY_BYTES;
        if (!bmh_decode_entries(key + record.key_bytes, (size_t)count, to->ids + entries, to->weights + entries))
            return "an entry's weight is out of range";
        to->text_offsets[i + 1] = text_bytes += record.key_bytes;
        to->entry_offsets[i + 1] = entries += count;
    }
    return NULL;
}

void bmh_encode_records(const bmh_records *from, uint8_t *data, int64_t *offsets) {
    uint8_t *at = data;
    offsets[0] = 0;
    for (size_t i = 0; i < from->count; offsets[++i] = at - data) {
        size_t key_bytes = (size_t)(from->text_offsets[i + 1] - from->text_offsets[i]);
        put(&at, 1, (uint64_t)from->kinds[i]);
        put(&at, 4, (uint64_t)from->cells[i]);
        put(&at, 4, (uint64_t)from->buckets[i]);
        put(&at, 8, (uint64_t)from->numbers[i]);
        put(&at, 2, key_bytes);
        at = (uint8_t *)memcpy(at, from->text + from->text_offsets[i], key_bytes) + key_bytes;
        for (int64_t entry = from->entry_offsets[i]; entry < from->entry_offsets[i + 1]; entry++) {
            uint64_t bits;
            memcpy(&bits, from->weights + entry, sizeof bits);
            put(&at, 8, from->ids[entry]);
            put(&at, 8, bits);
        }
    }
}
