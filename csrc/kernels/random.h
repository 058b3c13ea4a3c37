/* Counter-based randomness. Every bit here is part of the stored format (docs/formats.md), and
 * uses only + - * /, which round alike on every platform. */

#define GOLDEN UINT64_C(0x9E3779B97F4A7C15)
#define MARK_MULTIPLIER UINT64_C(0xD1342543DE82EF95)
/* Draw n of stream s is mix(key + s * GOLDEN + n * NEXT_DRAW). */
#define NEXT_DRAW (512 * GOLDEN)
#define ONE_BITS UINT64_C(0x3FF0000000000000)

/* The finaliser of SplitMix64. */
INLINE u64s mix_first(u64s z) { return (z ^ z >> 30) * UINT64_C(0xBF58476D1CE4E5B9); }
INLINE u64s mix_second(u64s z) { return (z ^ z >> 27) * UINT64_C(0x94D049BB133111EB); }
INLINE u64s mix_last(u64s z) { return z ^ z >> 31; }
INLINE u64s mix(u64s z) { return mix_last(mix_second(mix_first(z))); }

INLINE void mix_abreast(u64s z[ABREAST]) {
    EACH(i) z[i] = mix_first(z[i]);
    EACH(i) z[i] = mix_second(z[i]);
    EACH(i) z[i] = mix_last(z[i]);
}

/* Sets to[at] = mix(counter) for `at` below n rounded up to STRIDE; `counter` is written in `at`. */
#define FILL_DRAWS(to, n, at, counter)                    \
    for (size_t done_ = 0; done_ < (n); done_ += STRIDE) { \
        u64s z_[ABREAST];                                 \
        EACH(i_) {                                        \
            size_t at = done_ + (size_t)i_ * LANES;       \
            z_[i_] = (counter);                           \
        }                                                 \
        mix_abreast(z_);                                  \
        EACH(i_) store((to) + done_ + i_ * LANES, z_[i_]); \
    }

INLINE u64s seed_key(const bmh_params *params) { return mix(all_bits(params->seed + GOLDEN)); }
/* Mixed, this is the element's key. */
INLINE u64s key_counter(u64s id, u64s seed) { return id * GOLDEN + seed; }

/* The top 52 bits as an odd multiple of 2^-53, so never 0 or 1. */
INLINE f64s uniform(u64s draw) { return as_floats(draw >> 12 | ONE_BITS) - (1 - 0x1p-53); }

/* At most the draw's gap, as -ln u >= 1 - u. */
INLINE f64s gap_bound(u64s draw) { return (2 - 0x1p-52) - as_floats(draw >> 12 | ONE_BITS); }

/* What else a draw says of its point: the high half picks the component, the low half the place. */
INLINE u64s marks(u64s draw) { return draw * MARK_MULTIPLIER; }
INLINE u64s component(u64s marked, u64s size) { return multiply_halves(marked >> 32, size) >> 32; }

/* Exponential(1) gaps, -ln uniform(draw). With u = f / 2^k and f in [sqrt(1/2), sqrt(2)),
 * that is k ln 2 + 2 atanh(z) for z = (1 - f) / (1 + f). Seven terms leave an error of 1e-12. */
INLINE void gaps_abreast(const uint64_t *draws, double *gaps) {
    const uint64_t sqrt_half = UINT64_C(0x3FE6A09E667F3BCD), two_52 = UINT64_C(0x4330000000000000);
    f64s whole[ABREAST], z[ABREAST], z2[ABREAST], series[ABREAST];
    EACH(i) {
        u64s u = as_bits(uniform(load(draws + i * LANES)));
        u64s k = (sqrt_half + ((UINT64_C(1) << 52) - 1) - u) >> 52;
        f64s f = as_floats(u + (k << 52));
        z[i] = (1 - f) / (1 + f);
        whole[i] = (as_floats(k | two_52) - 0x1p52) * 0x1.62e42fefa39efp-1;
    }
    EACH(i) z2[i] = z[i] * z[i];
    EACH(i) series[i] = z2[i] * (2.0 / 13) + 2.0 / 11;
    EACH(i) series[i] = series[i] * z2[i] + 2.0 / 9;
    EACH(i) series[i] = series[i] * z2[i] + 2.0 / 7;
    EACH(i) series[i] = series[i] * z2[i] + 2.0 / 5;
    EACH(i) series[i] = series[i] * z2[i] + 2.0 / 3;
    EACH(i) series[i] = series[i] * z2[i] + 2.0;
    EACH(i) store_floats(gaps + i * LANES, whole[i] + z[i] * series[i]);
}

/* Both arrays need room for n rounded up to STRIDE. */
static void fill_gaps(const uint64_t *draws, size_t n, double *gaps) {
    for (size_t i = 0; i < n; i += STRIDE) gaps_abreast(draws + i, gaps + i);
}
