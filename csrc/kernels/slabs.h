/* A query against the columns of one slab of an element index. */

#if LANES > 1 /* compilers do not reliably find these instructions */
typedef uint16_t u16s __attribute__((vector_size(32)));
INLINE u16s smaller_cells(u16s a, u16s b) { return (u16s)_mm256_min_epu16((__m256i)a, (__m256i)b); }
#else
typedef uint16_t u16s __attribute__((vector_size(16)));
INLINE u16s smaller_cells(u16s a, u16s b) { return b + ((a - b) & (u16s)(a < b)); }
#endif

#define CELL_LANES (sizeof(u16s) / sizeof(uint16_t))
#define RUN_VECTORS 8 /* their sums stay in registers */
#define AHEAD 8       /* columns that are fetched early */
#define ALONG_RUN(i) _Pragma("GCC unroll 8") for (size_t i = 0; i < RUN_VECTORS; i++)

static void add_columns(const bmh_column *columns, size_t count, uint16_t *restrict sums,
                        uint16_t *restrict peaks) {
    for (size_t start = 0; start < BMH_SLAB; start += RUN_VECTORS * CELL_LANES) {
        u16s run[RUN_VECTORS], cells;
        ALONG_RUN(i) run[i] = (u16s){0};
        for (const bmh_column *column = columns; column < columns + count; column++) {
            u16s own = (u16s){0} + column->own;
            if (columns + count - column > AHEAD)
                for (size_t i = 0; i < RUN_VECTORS * CELL_LANES; i += 64 / sizeof(uint16_t))
                    __builtin_prefetch(column[AHEAD].cells + start + i);
            ALONG_RUN(i) {
                memcpy(&cells, column->cells + start + i * CELL_LANES, sizeof cells);
                run[i] += smaller_cells(cells, own);
            }
        }
        ALONG_RUN(i) cells = run[i], memcpy(sums + start + i * CELL_LANES, &cells, sizeof cells);
    }
    for (size_t strip = 0; strip < BMH_SLAB / BMH_STRIP; strip++, sums += BMH_STRIP) {
        uint16_t peak = 0;
        for (size_t i = 0; i < BMH_STRIP; i++) peak = sums[i] > peak ? sums[i] : peak;
        peaks[strip] = peak;
    }
}
