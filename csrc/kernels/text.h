/* Ids of a column of texts. Short texts are hashed a vector at a time, because one by one their
 * varying lengths cost more in mispredicted branches than the hash itself. */

/* Right for the lanes under XXH_STRIPE bytes. Reads up to 8 bytes past a text's end. */
INLINE u64s xxh64_short(const uint8_t *text, u64s at, u64s length, u64s word) {
    u64s hash = length + XXH_PRIME_5, left = length & (XXH_STRIPE - 1);
    for (mask more; mask_bits(more = below(all_bits(7), left));) {
        hash = choose(more, XXH_EAT_8(hash, word), hash);
        left = choose(more, left - 8, left);
        at = choose(more, at + 8, at);
        word = load_words(text, at);
    }
    mask four = below(all_bits(3), left);
    hash = choose(four, XXH_EAT_4(hash, word & UINT32_MAX), hash);
    word = choose(four, word >> 32, word);
    for (unsigned i = 0; i < 3; i++, word >>= 8)
        hash = choose(below(all_bits(i), left & 3), XXH_EAT_1(hash, word & 0xFF), hash);
    return XXH_AVALANCHE(hash);
}

static void text_ids(const uint8_t *text, const int64_t *offsets, size_t n, uint64_t *ids) {
    size_t i = 0;
    for (; LANES > 1 && i + LANES <= n && offsets[i + LANES] + 8 <= offsets[n]; i += LANES) {
        u64s at = load(offsets + i), length = load(offsets + i + 1) - at;
        u64s word = load_words(text, at);
        mask numeric = below(((word & 0xFF) - '-') & 0xFF, all_bits('9' - '-' + 1));
        unsigned alone = mask_bits(either(numeric, below(all_bits(XXH_STRIPE - 1), length)));
        if (alone != (1u << LANES) - 1) store(ids + i, xxh64_short(text, at, length, word));
        for (; alone; alone &= alone - 1) {
            size_t j = i + (size_t)__builtin_ctz(alone);
            ids[j] = text_id(text + offsets[j], (size_t)(offsets[j + 1] - offsets[j]));
        }
    }
    for (; i < n; i++) ids[i] = text_id(text + offsets[i], (size_t)(offsets[i + 1] - offsets[i]));
}
