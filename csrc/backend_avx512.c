/* Eight lanes. backend_portable.c says what each operation means. */
#include "kernels.h"

#ifdef BMH_X86
#include <immintrin.h>
#include <math.h>
#include <string.h>

#include "text_id.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,popcnt"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512bw,avx512vl,popcnt")
#endif

#define LANES 8
typedef double f64s __attribute__((vector_size(64)));
typedef uint64_t u64s __attribute__((vector_size(64)));
typedef __mmask8 mask;

static inline f64s as_floats(u64s bits) { return (f64s)bits; }
static inline u64s as_bits(f64s value) { return (u64s)value; }
static inline u64s lane_numbers(void) { return (u64s){0, 1, 2, 3, 4, 5, 6, 7}; }
static inline u64s multiply_halves(u64s a, u64s b) {
    return (u64s)_mm512_mul_epu32((__m512i)a, (__m512i)b);
}
static inline f64s smaller(f64s a, f64s b) { return _mm512_min_pd(a, b); }
static inline f64s larger(f64s a, f64s b) { return _mm512_max_pd(a, b); }
/* Not a gather instruction, which is several times slower under Intel's Downfall microcode. */
static inline u64s load_words(const uint8_t *bytes, const int64_t *offsets) {
#define WORD(i) little_endian(bytes + offsets[i], 8)
    return (u64s){WORD(0), WORD(1), WORD(2), WORD(3), WORD(4), WORD(5), WORD(6), WORD(7)};
}
static inline u64s count_nibbles(u64s bits) {
    __m512i low = _mm512_set1_epi8(15), one = _mm512_set1_epi8(1), all = (__m512i)bits;
    return (u64s)_mm512_min_epu8(all & low, one) + (u64s)_mm512_min_epu8(all & ~low, one);
}
static inline uint64_t sum_of_bytes(u64s bytes) {
    return (uint64_t)_mm512_reduce_add_epi64(_mm512_sad_epu8((__m512i)bytes, _mm512_setzero_si512()));
}

static inline mask at_most(f64s a, f64s b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
static inline mask equal(u64s a, u64s b) { return _mm512_cmpeq_epi64_mask((__m512i)a, (__m512i)b); }
static inline mask below(u64s a, u64s b) { return _mm512_cmplt_epi64_mask((__m512i)a, (__m512i)b); }
static inline mask both(mask a, mask b) { return a & b; }
static inline mask either(mask a, mask b) { return a | b; }
static inline unsigned mask_bits(mask lanes) { return lanes; }
static inline size_t count_of(mask lanes) { return (size_t)__builtin_popcount(lanes); }
static inline u64s choose(mask lanes, u64s yes, u64s no) {
    return (u64s)_mm512_mask_blend_epi64(lanes, (__m512i)no, (__m512i)yes);
}
/* Through a register: compressing straight to memory is very slow on Zen 4. */
static inline void pack(void *to, mask lanes, u64s values) {
    _mm512_storeu_si512(to, _mm512_maskz_compress_epi64(lanes, (__m512i)values));
}

#include "kernels/all.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const bmh_kernels bmh_avx512_kernels = KERNELS("avx512");
#endif
