#include <stdlib.h>
#include <string.h>

#include "bmh_tables.h"

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>

void *bmh_map_file(int descriptor, size_t bytes) {
    void *map = mmap(NULL, bytes, PROT_READ, MAP_SHARED, descriptor, 0);
    return map == MAP_FAILED ? NULL : map;
}

void bmh_unmap_file(void *map, size_t bytes) { munmap(map, bytes); }
#else
void *bmh_map_file(int descriptor, size_t bytes) { return NULL; }
void bmh_unmap_file(void *map, size_t bytes) {}
#endif

void bmh_gather(const uint8_t *from, const int64_t *starts, const int64_t *lengths, size_t n,
                uint8_t *to) {
    for (size_t i = 0; i < n; to += lengths[i++]) memcpy(to, from + starts[i], (size_t)lengths[i]);
}

/* Returns the table's cell that holds the slot's entry plus 1, or else an empty one. */
static uint32_t *cell_of(const bmh_log *log, uint32_t slot) {
    size_t cell = (size_t)(slot * UINT64_C(0x9E3779B97F4A7C15) >> 32) & log->mask;
    while (log->table[cell] && log->slots[log->table[cell] - 1] != slot) cell = (cell + 1) & log->mask;
    return log->table + cell;
}

static int64_t hashed_entry(const bmh_log *log, uint32_t slot) { return (int64_t)*cell_of(log, slot) - 1; }

void bmh_hash_log(const bmh_log *log) {
    for (uint32_t entry = 0; entry < log->hashed; entry++) *cell_of(log, log->slots[entry]) = entry + 1;
}

int64_t bmh_last_entry(const bmh_log *log, uint32_t slot) {
    enum { RUN = 64 };
    size_t stop = log->count;
    /* Skip whole runs first, in a loop that the compiler can vectorise. */
    for (; stop - log->hashed >= RUN; stop -= RUN) {
        const uint32_t *run = log->slots + stop - RUN;
        uint32_t matches = 0;
        for (size_t i = 0; i < RUN; i++) matches += run[i] == slot;
        if (matches) break;
    }
    while (stop > log->hashed)
        if (log->slots[--stop] == slot) return (int64_t)stop;
    return hashed_entry(log, slot);
}

bmh_status bmh_last_entries(const bmh_log *log, const uint32_t *slots, size_t n, int64_t *entries) {
    enum { FEW_SLOTS = 4, CELLS_PER_SLOT = 64 };
    if (n <= FEW_SLOTS || log->hashed == log->count) {
        for (size_t i = 0; i < n; i++) entries[i] = bmh_last_entry(log, slots[i]);
        return BMH_OK;
    }
    /* Hash the wanted slots. In a sparse table nearly every probe misses, which is predictable. */
    size_t cells = 1;
    while (cells < CELLS_PER_SLOT * n) cells *= 2;
    bmh_log wanted = {slots, n, n, calloc(cells, sizeof *wanted.table), cells - 1};
    if (!wanted.table) return BMH_NO_MEMORY;
    bmh_hash_log(&wanted);
    for (size_t i = 0; i < n; i++) entries[i] = hashed_entry(log, slots[i]);
    for (size_t entry = log->hashed; entry < log->count; entry++) {
        int64_t i = hashed_entry(&wanted, log->slots[entry]);
        if (i >= 0) entries[i] = (int64_t)entry;
    }
    /* Of a slot that is wanted more than once, only the last place has been updated. */
    for (size_t i = 0; i < n; i++) entries[i] = entries[hashed_entry(&wanted, slots[i])];
    free(wanted.table);
    return BMH_OK;
}

void bmh_put_in_order(uint32_t *by_slot, const uint32_t *slots, const uint32_t *values, size_t n) {
    for (size_t i = 0; i < n; i++) by_slot[slots[i]] = values[i];
}
