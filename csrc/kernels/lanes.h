/* Lane operations that every back end builds alike from its own few. */

#define INLINE static inline __attribute__((always_inline))

/* A hash or a logarithm is one long chain of dependent steps, so several vectors run abreast. */
#define ABREAST 4
#define STRIDE (ABREAST * LANES)
#define EACH(i) _Pragma("GCC unroll 4") for (int i = 0; i < ABREAST; i++)

INLINE u64s all_bits(uint64_t value) { return (u64s){0} + value; }
INLINE f64s all_floats(double value) { return value - (f64s){0}; }
INLINE f64s choose_floats(mask lanes, f64s yes, f64s no) {
    return as_floats(choose(lanes, as_bits(yes), as_bits(no)));
}
INLINE void pack_floats(double *to, mask lanes, f64s values) { pack(to, lanes, as_bits(values)); }

INLINE u64s load(const void *from) {
    u64s values;
    memcpy(&values, from, sizeof values);
    return values;
}
INLINE f64s load_floats(const double *from) { return as_floats(load(from)); }
INLINE void store(void *to, u64s values) { memcpy(to, &values, sizeof values); }
INLINE void store_floats(double *to, f64s values) { store(to, as_bits(values)); }

/* For the caller's arrays, which may end inside a vector: lanes past the end are zero. */
INLINE u64s load_up_to(const void *from, size_t available) {
    if (available >= LANES) return load(from);
    uint64_t padded[LANES] = {0};
    memcpy(padded, from, available * sizeof *padded);
    return load(padded);
}

INLINE mask first_lanes(size_t count) { return below(lane_numbers(), all_bits(count)); }

/* The 8-byte value `ahead` places on, which need not exist. */
INLINE void prefetch(const void *values, size_t ahead) {
    if (LANES > 1) __builtin_prefetch((const void *)((uintptr_t)values + 8 * ahead));
}
