/* What building an inverted index and searching it share: its hash table and its rounding. */
#ifndef BMH_ELEMENT_INDEX_H
#define BMH_ELEMENT_INDEX_H

#include "bmh_neighbors.h"

/* How many ids ahead of its lookups a loop should prefetch. */
#define LOOKAHEAD 16

static inline size_t slab_count(const bmh_element_index *index) {
    return (index->bags.count + BMH_SLAB - 1) / BMH_SLAB;
}

static inline size_t first_slot(const bmh_element_table *table, uint64_t id) {
    const uint64_t golden_ratio = UINT64_C(0x9E3779B97F4A7C15);
    uint64_t hash = (id ^ table->salt) * golden_ratio;
    hash = (hash ^ hash >> 32) * golden_ratio;
    return (size_t)((hash >> 32) * table->size >> 32);
}

static inline void prefetch_slot(const bmh_element_table *table, uint64_t id) {
    __builtin_prefetch(table->slots + first_slot(table, id));
}

/* Returns the id's slot, or else the free slot where it would go. */
static inline size_t find_slot(const bmh_element_table *table, uint64_t id) {
    size_t slot = first_slot(table, id);
    while (table->slots[slot].id != id && table->slots[slot].length)
        if (++slot == table->size) slot = 0;
    return slot;
}

static inline double lesser(double a, double b) { return a < b ? a : b; }
static inline double greater(double a, double b) { return a > b ? a : b; }

/* Rounds a number of units, from 0 to UINT16_MAX, up to a whole one. */
static inline uint16_t cell_above(double units) {
    int whole = (int)units;
    return (uint16_t)(whole + (whole < units));
}

/* Whether the weights are whole numbers, and so small that the sums of a bag's are exact. */
static inline bool are_whole(const double *weights, size_t n) {
    for (size_t i = 0; i < n; i++)
        if (weights[i] > 0x1p22 || weights[i] != (int32_t)weights[i]) return false;
    return true;
}

#endif
