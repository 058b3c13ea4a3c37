/* Ids of a column of texts. Short texts are hashed in the lanes, because one by one their varying
 * lengths cost more in mispredicted branches than the hash itself. */

/* XXH64 of STRIDE texts, right for those under XXH_STRIPE bytes. Reads XXH_STRIPE bytes of each. */
INLINE void xxh64_short(const uint8_t *text, const int64_t *offsets, const u64s length[ABREAST],
                        u64s word[ABREAST], uint64_t *ids) {
    u64s hash[ABREAST], any_length = {0};
    EACH(i) hash[i] = length[i] + XXH_PRIME_5;
    EACH(i) any_length |= length[i] & (XXH_STRIPE - 1);
    for (uint64_t at = 8; mask_bits(below(all_bits(at - 1), any_length)); at += 8) {
        EACH(i) {
            mask whole = below(all_bits(at - 1), length[i]);
            hash[i] = choose(whole, XXH_EAT_8(hash[i], word[i]), hash[i]);
            word[i] = choose(whole, load_words(text + at, offsets + i * LANES), word[i]);
        }
    }
    EACH(i) {
        mask four = below(all_bits(0), length[i] & 4);
        hash[i] = choose(four, XXH_EAT_4(hash[i], word[i] & UINT32_MAX), hash[i]);
        word[i] = choose(four, word[i] >> 32, word[i]);
    }
    for (unsigned byte = 0; byte < 3; byte++) {
        EACH(i) {
            u64s eaten = XXH_EAT_1(hash[i], word[i] >> 8 * byte & 0xFF);
            hash[i] = choose(below(all_bits(byte), length[i] & 3), eaten, hash[i]);
        }
    }
    EACH(i) store(ids + i * LANES, XXH_AVALANCHE(hash[i]));
}

INLINE uint64_t id_of_text(const uint8_t *text, const int64_t *offsets, size_t i) {
    return text_id(text + offsets[i], (size_t)(offsets[i + 1] - offsets[i]));
}

static void text_ids(const uint8_t *text, const int64_t *offsets, size_t n, uint64_t *ids) {
    size_t done = 0;
    for (; LANES > 1 && done + STRIDE <= n && offsets[done + STRIDE] + XXH_STRIPE <= offsets[n];
         done += STRIDE) {
        u64s length[ABREAST], word[ABREAST];
        uint64_t alone = 0; /* long texts, and those that may be integers */
        EACH(i) {
            const int64_t *starts = offsets + done + i * LANES;
            length[i] = load(starts + 1) - load(starts);
            word[i] = load_words(text, starts);
            mask numeric = below((word[i] - '-') & 0xFF, all_bits('9' - '-' + 1));
            mask is_long = below(all_bits(XXH_STRIPE - 1), length[i]);
            alone |= (uint64_t)mask_bits(either(numeric, is_long)) << i * LANES;
        }
        if (alone != (UINT64_C(1) << STRIDE) - 1)
            xxh64_short(text, offsets + done, length, word, ids + done);
        for (; alone; alone &= alone - 1) {
            size_t i = done + (size_t)__builtin_ctzll(alone);
            ids[i] = id_of_text(text, offsets, i);
        }
    }
    for (; done < n; done++) ids[done] = id_of_text(text, offsets, done);
}
