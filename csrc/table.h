/* Entries in the order of arrival, in columns that the kernels can read, with a hash index by id. */
#ifndef BMH_TABLE_H
#define BMH_TABLE_H

#include "bmh.h"

typedef struct {
    uint64_t *ids;
    void *values;
    uint32_t *slots; /* an entry's number plus 1, or 0; a power of two of them, at most 1/4 used */
    size_t count, capacity, value_size;
    unsigned slot_shift;
} bmh_table;

/* Makes room for `capacity` entries in all; false, with the table unchanged, if memory is short. */
bool bmh_table_reserve(bmh_table *table, size_t capacity);
/* Call after changing `ids` or `count` directly. */
void bmh_table_reindex(bmh_table *table);
/* Leaves an empty table that can be used again. */
void bmh_table_free(bmh_table *table);
size_t bmh_table_bytes(const bmh_table *table);

/* The slot that holds the id, or the empty one where it belongs. Needs a capacity above 0. */
static inline uint32_t *bmh_table_slot(const bmh_table *table, uint64_t id) {
    uint64_t hash = id * UINT64_C(0x9E3779B97F4A7C15);
    size_t at = (size_t)((hash ^ hash >> 32) * UINT64_C(0xD1342543DE82EF95) >> table->slot_shift);
    while (table->slots[at] && table->ids[table->slots[at] - 1] != id)
        at = (at + 1) & (size_t)(UINT64_MAX >> table->slot_shift);
    return table->slots + at;
}

/* Appends the id at its empty slot and returns the entry's number. There must be room. */
static inline size_t bmh_table_append(bmh_table *table, uint32_t *slot, uint64_t id) {
    table->ids[table->count] = id;
    *slot = (uint32_t)(table->count + 1);
    return table->count++;
}

#endif
