/* The inner loops of the store's tables, which run over many keys. No stored byte is trusted. */
#ifndef BMH_TABLES_H
#define BMH_TABLES_H

#include "bmh.h"

/* cffi: begin */
/* A read-only map of a file, which may reach beyond its end. NULL if mapping fails. */
void *bmh_map_file(int descriptor, size_t bytes);
void bmh_unmap_file(void *map, size_t bytes);

/* Concatenates n slices of `from`. */
void bmh_gather(const uint8_t *from, const int64_t *starts, const int64_t *lengths, size_t n,
                uint8_t *to);

/* The slot of each entry of the write log. `table` is a hash table that leads from a slot to its last
 * entry among the first `hashed`, and later entries are scanned. The table has `mask + 1` cells,
 * which is a power of two that exceeds `hashed`. */
typedef struct {
    const uint32_t *slots;
    size_t count, hashed;
    uint32_t *table;
    size_t mask;
} bmh_log;

/* Fills the log's table, which must be all zeros. */
void bmh_hash_log(const bmh_log *log);
/* Returns the number of the slot's last entry, or -1 if it has none. */
int64_t bmh_last_entry(const bmh_log *log, uint32_t slot);
/* Does `bmh_last_entry` for n slots, with one scan for all. */
bmh_status bmh_last_entries(const bmh_log *log, const uint32_t *slots, size_t n, int64_t *entries);
/* by_slot[slots[i]] = values[i], in order, so that a slot's last value wins. */
void bmh_put_in_order(uint32_t *by_slot, const uint32_t *slots, const uint32_t *values, size_t n);
/* cffi: end */

#endif
