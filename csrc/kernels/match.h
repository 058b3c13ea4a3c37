/* Comparing signatures and their fingerprint rows. */

INLINE uint64_t sum_of_lanes(u64s values) {
    uint64_t lanes[LANES], sum = 0;
    store(lanes, values);
    for (int i = 0; i < LANES; i++) sum += lanes[i];
    return sum;
}

/* Any change to one word changes the checksum, as mix is a bijection. */
static uint64_t copy_piece(const void *piece, uint64_t name, uint64_t *to, const void *next) {
    const uint8_t *from = piece; /* not aligned */
    enum { WHOLE = BMH_PIECE_WORDS / STRIDE * STRIDE };
    u64s sum = {0}, salt = (lane_numbers() + name * 256 + 1) * GOLDEN;
    for (size_t start = 0; start < WHOLE; start += STRIDE) {
        u64s words[ABREAST];
        EACH(i) words[i] = load(from + 8 * start + 8 * i * LANES);
        EACH(i) store(to + start + i * LANES, words[i]), words[i] += salt, salt += LANES * GOLDEN;
        for (size_t i = 0; i < STRIDE; i += 8) prefetch(next, start + i);
        mix_abreast(words);
        EACH(i) sum += words[i];
    }
    memcpy(to + WHOLE, from + 8 * WHOLE, 8 * (BMH_PIECE_WORDS - WHOLE));
    for (size_t i = WHOLE; i < BMH_PIECE_WORDS; i += LANES, salt += LANES * GOLDEN) {
        u64s word = mix(load_up_to(to + i, BMH_PIECE_WORDS - i) + salt);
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
        for (size_t plane = 0; plane < planes; plane++)
            differing |= load(rows[plane] + row_start + i) ^ load(query + plane * row_words + i);
        if (end - i < LANES) differing = choose(first_lanes(end - i), differing, (u64s){0});
        counts += count_nibbles(differing);
    }
    return (uint32_t)sum_of_bytes(counts);
}

INLINE uint32_t unequal_in_row(const uint64_t *const *rows, size_t planes, size_t row,
                               const uint64_t *query, size_t row_words) {
    /* The default size, with its loop unrolled. */
    if (row_words == 16) return unequal_parts(rows, planes, row * 16, query, 16, 0, 16);
    uint32_t unequal = 0;
    for (size_t start = 0; start < row_words; start += WORDS_PER_SUM)
        unequal += unequal_parts(rows, planes, row * row_words, query, row_words, start,
                                 smaller_size(row_words, start + WORDS_PER_SUM));
    return unequal;
}

static void count_unequal(const uint64_t *const *rows, size_t planes, size_t count,
                          const uint64_t *query, size_t row_words, uint32_t *unequal) {
    for (size_t i = 0; i < count; i++)
        unequal[i] = planes == 1 ? unequal_in_row(rows, 1, i, query, row_words)
                                 : unequal_in_row(rows, planes, i, query, row_words);
}

static size_t keep_close(const uint64_t *rows, size_t row_words, uint32_t a, const uint32_t *members,
                         size_t n, uint32_t most_unequal, uint32_t *kept) {
    size_t count = 0;
    for (size_t i = 0; i < n; i++) {
        prefetch(rows, members[smaller_size(i + 8, n - 1)] * row_words);
        prefetch(rows, members[smaller_size(i + 8, n - 1)] * row_words + 8);
        kept[count] = members[i];
        count += unequal_in_row(&rows, 1, members[i], rows + a * row_words, row_words) <= most_unequal;
    }
    return count;
}

static size_t count_matches(const double *a, const double *b, size_t size) {
    size_t matches = 0, i = 0;
    for (; i + LANES <= size; i += LANES) matches += count_of(equal(load(a + i), load(b + i)));
    for (; i < size; i++) matches += a[i] == b[i];
    return matches;
}
