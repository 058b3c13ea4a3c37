#include "table.h"

#include <stdlib.h>
#include <string.h>

#define SLOTS_PER_ENTRY 4
#define MAX_CAPACITY (SIZE_MAX / 128 < UINT32_C(1) << 31 ? SIZE_MAX / 128 : UINT32_C(1) << 31)

size_t bmh_table_bytes(const bmh_table *table) {
    return table->capacity *
           (sizeof *table->ids + table->value_size + SLOTS_PER_ENTRY * sizeof *table->slots);
}

bool bmh_table_reserve(bmh_table *table, size_t capacity) {
    if (capacity <= table->capacity) return true;
    if (capacity > MAX_CAPACITY) return false;
    bmh_table grown = *table;
    grown.slot_shift = 64 - 4;
    for (grown.capacity = 16 / SLOTS_PER_ENTRY; grown.capacity < capacity; grown.capacity *= 2)
        grown.slot_shift--;
    grown.ids = malloc(bmh_table_bytes(&grown));
    if (!grown.ids) return false;
    grown.values = grown.ids + grown.capacity;
    grown.slots = (void *)((char *)grown.values + grown.capacity * grown.value_size);
    if (table->count) {
        memcpy(grown.ids, table->ids, table->count * sizeof *table->ids);
        memcpy(grown.values, table->values, table->count * table->value_size);
    }
    free(table->ids);
    *table = grown;
    bmh_table_reindex(table);
    return true;
}

void bmh_table_reindex(bmh_table *table) {
    if (!table->capacity) return;
    memset(table->slots, 0, table->capacity * SLOTS_PER_ENTRY * sizeof *table->slots);
    for (size_t i = 0; i < table->count; i++)
        *bmh_table_slot(table, table->ids[i]) = (uint32_t)(i + 1);
}

void bmh_table_free(bmh_table *table) {
    free(table->ids);
    *table = (bmh_table){.value_size = table->value_size};
}
