/* Finds the bucket of totals in which a large key has an element (docs/formats.md). */
#ifndef BMH_LINEAR_HASHING_H
#define BMH_LINEAR_HASHING_H

#include <stdint.h>

static inline uint64_t hash_of(uint64_t id) {
    return (id ^ id >> 32) * UINT64_C(0x9E3779B97F4A7C15) >> 32;
}

/* Returns a hash's bucket: its low bits, less the top one if that bucket does not exist. */
static inline int64_t bucket_of(uint64_t hash, int64_t buckets) {
    uint64_t mask = buckets > 1 ? UINT64_MAX >> __builtin_clzll((uint64_t)buckets - 1) : 0;
    return (int64_t)(hash & mask >> ((hash & mask) >= (uint64_t)buckets));
}

#endif
