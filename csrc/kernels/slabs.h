/* A query against the columns of one slab of an element index. */

/* Compilers do not reliably find the instructions for a minimum. */
#if LANES == 8
typedef uint16_t u16s __attribute__((vector_size(64)));
INLINE u16s smaller_cells(u16s a, u16s b) { return (u16s)_mm512_min_epu16((__m512i)a, (__m512i)b); }
#elif LANES == 4
typedef uint16_t u16s __attribute__((vector_size(32)));
INLINE u16s smaller_cells(u16s a, u16s b) { return (u16s)_mm256_min_epu16((__m256i)a, (__m256i)b); }
#else
typedef uint16_t u16s __attribute__((vector_size(16)));
INLINE u16s smaller_cells(u16s a, u16s b) { return b + ((a - b) & (u16s)(a < b)); }
#endif

#define CELL_LANES (sizeof(u16s) / sizeof(uint16_t))
#define RUN_VECTORS 8 /* their sums stay in registers */
#define RUN_CELLS (RUN_VECTORS * CELL_LANES)
#define AHEAD 8 /* columns that are fetched early */
#define ALONG_RUN(i) _Pragma("GCC unroll 8") for (size_t i = 0; i < RUN_VECTORS; i++)

INLINE uint16_t largest_sum(const uint16_t *sums, size_t n) {
    uint16_t peak = 0;
    for (size_t i = 0; i < n; i++) peak = sums[i] > peak ? sums[i] : peak;
    return peak;
}

static uint64_t add_columns(const bmh_column *columns, size_t count, size_t places,
                            uint16_t needed, uint16_t *restrict sums) {
    for (size_t start = 0; start < places; start += RUN_CELLS) {
        u16s run[RUN_VECTORS], cells;
        ALONG_RUN(i) run[i] = (u16s){0};
        for (const bmh_column *column = columns; column < columns + count; column++) {
            u16s own = (u16s){0} + column->own;
            if (columns + count - column > AHEAD)
                for (size_t i = 0; i < RUN_CELLS; i += 64 / sizeof(uint16_t))
                    __builtin_prefetch(column[AHEAD].cells + start + i);
            ALONG_RUN(i) {
                memcpy(&cells, column->cells + start + i * CELL_LANES, sizeof cells);
                run[i] += smaller_cells(cells, own);
            }
        }
        ALONG_RUN(i) cells = run[i], memcpy(sums + start + i * CELL_LANES, &cells, sizeof cells);
    }
    if (largest_sum(sums, places) < needed) return 0;
    uint64_t strips = 0;
    for (size_t strip = 0; strip * BMH_STRIP < places; strip++)
        strips |= (uint64_t)(largest_sum(sums + strip * BMH_STRIP, BMH_STRIP) >= needed) << strip;
    return strips;
}

static uint64_t reaching_places(const double *listed, const uint16_t *sums, double unit,
                                double needed) {
    double bounds[BMH_STRIP];
    if (unit > 0) {
        for (size_t i = 0; i < BMH_STRIP; i++) bounds[i] = listed[i] + unit * sums[i];
        listed = bounds;
    }
    uint64_t places = 0;
    for (size_t i = 0; i < BMH_STRIP; i += LANES)
        places |= (uint64_t)mask_bits(at_most(all_floats(needed), load_floats(listed + i))) << i;
    return places;
}
