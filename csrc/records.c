#include <float.h>
#include <string.h>

#include "bmh_records.h"

enum { FREE, SMALL, LARGE };
#define NO_CELL UINT32_MAX

/* Numbers are little-endian. */
static inline uint64_t take(const uint8_t **from, int bytes) {
    uint64_t number = 0;
    for (int i = 0; i < bytes; i++) number |= (uint64_t)(*from)[i] << 8 * i;
    *from += bytes;
    return number;
}

static inline void put(uint8_t **to, int bytes, uint64_t number) {
    for (int i = 0; i < bytes; i++) (*to)[i] = (uint8_t)(number >> 8 * i);
    *to += bytes;
}

static bool fields_agree(const bmh_records *records, size_t i, int64_t key_bytes, int64_t rest) {
    int64_t buckets = records->buckets[i], number = records->numbers[i];
    switch (records->kinds[i]) {
    case FREE: return !key_bytes && !rest && !buckets && 0 <= number && number <= UINT32_MAX;
    case SMALL: return key_bytes && rest >= 0 && !buckets && !number;
    case LARGE:
        return key_bytes && !rest && records->cells[i] != NO_CELL && buckets <= number && !buckets == !number;
    default: return false;
    }
}

const char *bmh_decode_records(const uint8_t *data, const int64_t *offsets, bmh_records *to) {
    int64_t text_bytes = to->text_offsets[0] = 0, entries = to->entry_offsets[0] = 0;
    for (size_t i = 0; i < to->count; i++) {
        const uint8_t *at = data + offsets[i], *end = data + offsets[i + 1];
        if (end - at < BMH_RECORD_HEADER_BYTES) return "a record is cut off";
        to->kinds[i] = (int64_t)take(&at, 1);
        to->cells[i] = (int64_t)take(&at, 4);
        to->buckets[i] = (int64_t)take(&at, 4);
        to->numbers[i] = (int64_t)take(&at, 8);
        int64_t key_bytes = (int64_t)take(&at, 2), rest = end - at - key_bytes;
        if (!fields_agree(to, i, key_bytes, rest)) return "a record's fields contradict each other";
        if (rest % BMH_ENTRY_BYTES) return "an entry is cut off";
        memcpy(to->text + text_bytes, at, (size_t)key_bytes);
        for (at += key_bytes; at < end; entries++) {
            to->ids[entries] = take(&at, 8);
            uint64_t bits = take(&at, 8);
            double *weight = memcpy(to->weights + entries, &bits, sizeof bits);
            if (!(*weight > 0 && *weight <= FLT_MAX)) return "an entry's weight is out of range";
        }
        to->text_offsets[i + 1] = text_bytes += key_bytes;
        to->entry_offsets[i + 1] = entries;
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
