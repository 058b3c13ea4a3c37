/* The steps of scoring a stored bag against a query that run over all of its entries. */

/* The compiler vectorises this loop. */
static bool unpack_entries(const uint8_t *restrict entries, size_t n, uint64_t *restrict ids,
                           double *restrict weights) {
    uint64_t invalid = 0;
    for (size_t i = 0; i < n; i++) {
        uint64_t bits = little_endian(entries + BMH_ENTRY_BYTES * i + 8, 8);
        ids[i] = little_endian(entries + BMH_ENTRY_BYTES * i, 8);
        memcpy(weights + i, &bits, sizeof bits);
        /* Positive doubles are ordered as their bits are, and 0 wraps round to the largest. */
        invalid |= bits - 1 >= UINT64_C(0x47EFFFFFE0000000); /* the bits of FLT_MAX as a double */
    }
    return !invalid;
}

static size_t filter_entries(const bmh_query *query, const uint64_t *ids, const double *weights,
                             size_t n, uint64_t *kept_ids, double *kept_weights, double *total) {
    const uint8_t *filter = query->filter;
    int shift = 64 - query->bits - BMH_FILTER_EXTRA_BITS;
    f64s sums = {0};
    size_t count = 0;
    for (size_t i = 0; i < n; i += LANES) {
        u64s id = load(ids + i), bit = id * GOLDEN >> shift;
        /* These are the entries that `bmh_bags_finalize` keeps. */
        f64s weight = choose_floats(equal(id, load(ids + i - 1)), (f64s){0}, load_floats(weights + i));
        mask counts = both(first_lanes(n - i), at_most(all_floats(FLT_MIN), weight));
        sums += choose_floats(counts, weight, (f64s){0});

        int64_t bytes[LANES];
        store(bytes, bit >> 3);
        mask passes = both(counts, equal(load_words(filter, bytes) >> (bit & 7) & 1, all_bits(1)));
        pack(kept_ids + count, passes, id);
        pack_floats(kept_weights + count, passes, weight);
        count += count_of(passes);
    }
    double lanes[LANES];
    store_floats(lanes, sums);
    *total = 0;
    for (int i = 0; i < LANES; i++) *total += lanes[i];
    return count;
}
