/* Four lanes. backend_portable.c says what each operation means. */
#include "kernels.h"

#ifdef BMH_X86
#include <immintrin.h>
#include <math.h>
#include <string.h>

#include "text_id.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,popcnt"))), apply_to = function)
#else
#pragma GCC target("avx2,popcnt")
#endif

#define LANES 4
typedef double f64s __attribute__((vector_size(32)));
typedef uint64_t u64s __attribute__((vector_size(32)));
typedef __m256i mask;

static inline f64s as_floats(u64s bits) { return (f64s)bits; }
static inline u64s as_bits(f64s value) { return (u64s)value; }
static inline u64s lane_numbers(void) { return (u64s){0, 1, 2, 3}; }
static inline u64s multiply_halves(u64s a, u64s b) {
    return (u64s)_mm256_mul_epu32((__m256i)a, (__m256i)b);
}
static inline f64s smaller(f64s a, f64s b) { return _mm256_min_pd(a, b); }
static inline f64s larger(f64s a, f64s b) { return _mm256_max_pd(a, b); }
static inline u64s load_words(const uint8_t *bytes, const int64_t *offsets) {
    return (u64s){little_endian(bytes + offsets[0], 8), little_endian(bytes + offsets[1], 8),
                  little_endian(bytes + offsets[2], 8), little_endian(bytes + offsets[3], 8)};
}
static inline u64s count_nibbles(u64s bits) {
    __m256i low = _mm256_set1_epi8(15), one = _mm256_set1_epi8(1), all = (__m256i)bits;
    return (u64s)_mm256_min_epu8(all & low, one) + (u64s)_mm256_min_epu8(all & ~low, one);
}
static inline uint64_t sum_of_bytes(u64s bytes) {
    __m256i lanes = _mm256_sad_epu8((__m256i)bytes, _mm256_setzero_si256());
    __m128i halves = _mm256_castsi256_si128(lanes) + _mm256_extracti128_si256(lanes, 1);
    return (uint64_t)_mm_cvtsi128_si64(halves + _mm_unpackhi_epi64(halves, halves));
}

static inline mask at_most(f64s a, f64s b) { return (mask)_mm256_cmp_pd(a, b, _CMP_LE_OQ); }
static inline mask equal(u64s a, u64s b) { return _mm256_cmpeq_epi64((__m256i)a, (__m256i)b); }
static inline mask below(u64s a, u64s b) { return _mm256_cmpgt_epi64((__m256i)b, (__m256i)a); }
static inline mask both(mask a, mask b) { return a & b; }
static inline mask either(mask a, mask b) { return a | b; }
static inline unsigned mask_bits(mask lanes) { return (unsigned)_mm256_movemask_pd((f64s)lanes); }
static inline size_t count_of(mask lanes) { return (size_t)__builtin_popcount(mask_bits(lanes)); }
static inline u64s choose(mask lanes, u64s yes, u64s no) {
    return (u64s)_mm256_blendv_pd((f64s)no, (f64s)yes, (f64s)lanes);
}

/* The two 32-bit halves of lane i, as a permutation names them. */
#define AT(i) (UINT64_C(0x100000000) + (i) * UINT64_C(0x200000002))
static inline void pack(void *to, mask lanes, u64s values) {
    static const u64s orders[16] = {
        {0},            {AT(0)},               {AT(1)},               {AT(0), AT(1)},
        {AT(2)},        {AT(0), AT(2)},        {AT(1), AT(2)},        {AT(0), AT(1), AT(2)},
        {AT(3)},        {AT(0), AT(3)},        {AT(1), AT(3)},        {AT(0), AT(1), AT(3)},
        {AT(2), AT(3)}, {AT(0), AT(2), AT(3)}, {AT(1), AT(2), AT(3)}, {AT(0), AT(1), AT(2), AT(3)},
    };
    __m256i order = (__m256i)orders[mask_bits(lanes)];
    _mm256_storeu_si256(to, _mm256_permutevar8x32_epi32((__m256i)values, order));
}

#include "kernels/all.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const bmh_kernels bmh_avx2_kernels = KERNELS("avx2");
#endif
