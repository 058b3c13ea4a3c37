/* Comparing signatures and their fingerprint rows. */

#define NIBBLE_ONES UINT64_C(0x1111111111111111)

INLINE uint64_t sum_of_lanes(u64s values) {
    uint64_t lanes[LANES], sum = 0;
    store(lanes, values);
    for (int i = 0; i < LANES; i++) sum += lanes[i];
    return sum;
}

/* Any change to one word changes the sum, as mix is a bijection. May read 8 words past the piece. */
static uint64_t checksum_piece(const uint64_t *piece, uint64_t name) {
    u64s sum = {0}, salt = (lane_numbers() + name * 256 + 1) * GOLDEN;
    for (size_t start = 0; start < BMH_PIECE_WORDS; start += STRIDE) {
        u64s words[ABREAST];
        EACH(i) words[i] = load(piece + start + i * LANES) + salt + (start + (size_t)i * LANES) * GOLDEN;
        mix_abreast(words);
        EACH(i) {
            size_t at = start + (size_t)i * LANES;
            if (at + LANES <= BMH_PIECE_WORDS)
                sum += words[i];
            else if (at < BMH_PIECE_WORDS)
                sum += choose(first_lanes(BMH_PIECE_WORDS - at), words[i], (u64s){0});
        }
    }
    return sum_of_lanes(sum);
}

/* How many 4-bit parts of n words differ in any plane. Reads whole vectors. */
INLINE uint32_t count_unequal(const uint64_t *words, size_t plane_step, const uint64_t *query,
                              size_t query_step, size_t planes, size_t n) {
    u64s counts = {0}; /* a word adds up to 2 to each byte, so 120 words cannot overflow one */
    uint64_t total = 0;
    for (size_t start = 0; start < n; start += 120, counts = (u64s){0}) {
        for (size_t i = start; i < n && i < start + 120; i += LANES) {
            u64s differing = {0};
            for (size_t plane = 0; plane < planes; plane++)
                differing |= load(words + plane * plane_step + i) ^ load(query + plane * query_step + i);
            if (n - i < LANES) differing = choose(first_lanes(n - i), differing, (u64s){0});
            differing |= differing >> 2;
            differing = (differing | differing >> 1) & NIBBLE_ONES;
            counts += (differing + (differing >> 4)) & UINT64_C(0x0303030303030303);
        }
        uint64_t bytes = sum_of_lanes(counts), even = UINT64_C(0x00FF00FF00FF00FF);
        total += ((bytes & even) + (bytes >> 8 & even)) * UINT64_C(0x0001000100010001) >> 48;
    }
    return (uint32_t)total;
}

static bool scan_pieces(const uint64_t *pieces, size_t planes, size_t count, size_t first,
                        const uint64_t *query, size_t row_words, uint32_t *unequal) {
    size_t stored_words = BMH_PIECE_WORDS + 1, plane_step = count * stored_words;
    size_t slot = first * BMH_PIECE_WORDS / row_words, word = first * BMH_PIECE_WORDS % row_words;
    for (size_t number = first; number < first + count; number++, pieces += stored_words) {
        for (size_t plane = 0; plane < planes; plane++) {
            const uint64_t *piece = pieces + plane * plane_step;
            if (checksum_piece(piece, (uint64_t)plane << 32 | number) != piece[BMH_PIECE_WORDS])
                return false;
        }
        for (size_t at = 0, n; at < BMH_PIECE_WORDS; at += n) {
            n = smaller_size(row_words - word, BMH_PIECE_WORDS - at);
            /* The constant lets the compiler drop the loop over planes in the usual case. */
            unequal[slot] += planes == 1
                                 ? count_unequal(pieces + at, 0, query + word, 0, 1, n)
                                 : count_unequal(pieces + at, plane_step, query + word, row_words, planes, n);
            word += n;
            if (word == row_words) word = 0, slot++;
        }
    }
    return true;
}

/* The number of equal components, or something under `needed` as soon as that is out of reach. */
static size_t count_matches(const double *a, const double *b, size_t size, size_t needed) {
    size_t unequal = 0, i = 0;
    for (; i + 32 <= size && unequal <= size - needed; i += 32) {
        unequal += 32;
        for (size_t j = i; j < i + 32; j += LANES) unequal -= count_of(equal(load(a + j), load(b + j)));
    }
    for (; i < size && unequal <= size - needed; i++) unequal += a[i] != b[i];
    return size - unequal;
}
