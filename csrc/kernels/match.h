/* Comparing signatures and their fingerprint rows. */

#define NIBBLE_ONES UINT64_C(0x1111111111111111)

INLINE uint64_t sum_of_lanes(u64s values) {
    uint64_t lanes[LANES], sum = 0;
    store(lanes, values);
    for (int i = 0; i < LANES; i++) sum += lanes[i];
    return sum;
}

/* Any change to one word changes the checksum, as mix is a bijection. */
static uint64_t copy_piece(const uint64_t *from, uint64_t name, uint64_t *to) {
    enum { WHOLE = BMH_PIECE_WORDS / STRIDE * STRIDE };
    u64s sum = {0}, salt = (lane_numbers() + name * 256 + 1) * GOLDEN;
    memcpy(to, from, BMH_PIECE_WORDS * sizeof *from);
    for (size_t start = 0; start < WHOLE; start += STRIDE) {
        u64s words[ABREAST];
        EACH(i) words[i] = load(from + start + i * LANES) + salt, salt += LANES * GOLDEN;
        mix_abreast(words);
        EACH(i) sum += words[i];
    }
    for (size_t i = WHOLE; i < BMH_PIECE_WORDS; i += LANES, salt += LANES * GOLDEN) {
        u64s word = mix(load_up_to(from + i, BMH_PIECE_WORDS - i) + salt);
        sum += choose(first_lanes(BMH_PIECE_WORDS - i), word, (u64s){0});
    }
    return sum_of_lanes(sum);
}

/* Of a row's words from `start` to `end`. Each adds up to 2 to a byte, so 120 cannot overflow one. */
#define WORDS_PER_SUM 120
INLINE uint32_t unequal_parts(const uint64_t *const *rows, size_t planes, size_t row_start,
                              const uint64_t *query, size_t row_words, size_t start, size_t end) {
    u64s counts = {0};
    for (size_t i = start; i < end; i += LANES) {
        u64s differing = {0};
        for (size_t plane = 0; plane < planes; plane++) {
            prefetch(rows[plane], row_start + i + 512);
            differing |= load(rows[plane] + row_start + i) ^ load(query + plane * row_words + i);
        }
        if (end - i < LANES) differing = choose(first_lanes(end - i), differing, (u64s){0});
        differing |= differing >> 2;
        differing = (differing | differing >> 1) & NIBBLE_ONES;
        counts += (differing + (differing >> 4)) & UINT64_C(0x0303030303030303);
    }
    uint64_t bytes = sum_of_lanes(counts), even = UINT64_C(0x00FF00FF00FF00FF);
    return (uint32_t)(((bytes & even) + (bytes >> 8 & even)) * UINT64_C(0x0001000100010001) >> 48);
}

static void count_unequal(const uint64_t *const *rows, size_t planes, size_t count,
                          const uint64_t *query, size_t row_words, uint32_t *unequal) {
    if (planes == 1 && row_words <= WORDS_PER_SUM) { /* the usual case, with its loops unnested */
        for (size_t i = 0; i < count; i++)
            unequal[i] = unequal_parts(rows, 1, i * row_words, query, row_words, 0, row_words);
        return;
    }
    for (size_t i = 0; i < count; i++) {
        unequal[i] = 0;
        for (size_t start = 0; start < row_words; start += WORDS_PER_SUM)
            unequal[i] += unequal_parts(rows, planes, i * row_words, query, row_words, start,
                                        smaller_size(row_words, start + WORDS_PER_SUM));
    }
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
