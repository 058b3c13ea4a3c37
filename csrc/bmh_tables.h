/* What the store's tables need done for each of many keys. No stored byte is trusted. */
#ifndef BMH_TABLES_H
#define BMH_TABLES_H

#include "bmh.h"

/* cffi: begin */
/* A read-only map of a file, which may reach beyond its end. NULL if none can be had. */
void *bmh_map_file(int descriptor, size_t bytes);
void bmh_unmap_file(void *map, size_t bytes);

/* Copies n stretches of `from` end to end. */
void bmh_gather(const uint8_t *from, const int64_t *starts, const int64_t *lengths, size_t n,
                uint8_t *to);

/* Name i is text[offsets[i] .. offsets[i + 1]), and they ascend. */
typedef struct {
    const uint8_t *text;
    const int64_t *offsets;
    int64_t *slots, *gaps; /* a missing name's gap is the number of those before it in its block */
} bmh_names;

/* Looks up the names from `first` up to `stop` in a block of the key directory, and sets their
 * slots, or -1. Returns how many are missing, or -1 if it is no block or begins after the first. */
int64_t bmh_find_names(const bmh_names *names, size_t first, size_t stop, const uint8_t *block,
                       size_t length);

/* Writes the block that was searched with the missing names in it, once they have been given slots,
 * and returns its length. That is at most 8 bytes more, and 8 and its text for each name. */
size_t bmh_enter_names(const bmh_names *names, size_t first, size_t stop, const uint8_t *block,
                       size_t length, uint8_t *to);

/* A log of slots, and a hash table for it: zeroed, of a power of two that exceeds the log's length. */
typedef struct {
    const uint32_t *slots;
    uint32_t *table;
    size_t mask;
} bmh_places;

void bmh_index_places(bmh_places *places, uint32_t count);
/* Each slot's last place in the log, or -1. */
void bmh_find_places(const bmh_places *places, const int64_t *slots, size_t n, int64_t *found);
/* The other way round: for each of the `wanted` slots that a longer log has, its last place there. */
void bmh_spot_in_log(const bmh_places *wanted, const uint32_t *log, uint32_t count, int64_t *found);
/* by_slot[slots[i]] = values[i], so that the last of a slot stays. */
void bmh_put_in_order(uint32_t *by_slot, const uint32_t *slots, const uint32_t *values, size_t n);
/* cffi: end */

#endif
