/* One lane in plain C11. This file also defines what each lane operation means. */
#include <math.h>
#include <string.h>

#include "kernels.h"
#include "text_id.h"

#define LANES 1
typedef double f64s;
typedef uint64_t u64s;
typedef bool mask;

static inline f64s as_floats(u64s bits) {
    f64s value;
    memcpy(&value, &bits, sizeof value);
    return value;
}
static inline u64s as_bits(f64s value) {
    u64s bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}
static inline u64s lane_numbers(void) { return 0; }
/* The full product of the low 32 bits of each. */
static inline u64s multiply_halves(u64s a, u64s b) { return (a & UINT32_MAX) * (b & UINT32_MAX); }
static inline f64s smaller(f64s a, f64s b) { return a < b ? a : b; }
static inline f64s larger(f64s a, f64s b) { return a > b ? a : b; }
/* Eight little-endian bytes from each offset. */
static inline u64s load_words(const uint8_t *bytes, const int64_t *offsets) {
    return little_endian(bytes + offsets[0], 8);
}
/* In each byte, how many of its two halves are not zero. */
static inline u64s count_nibbles(u64s bits) {
    bits |= bits >> 2;
    bits = (bits | bits >> 1) & UINT64_C(0x1111111111111111);
    return (bits + (bits >> 4)) & UINT64_C(0x0303030303030303);
}
/* Of all the lanes' bytes. */
static inline uint64_t sum_of_bytes(u64s bytes) {
    u64s even = UINT64_C(0x00FF00FF00FF00FF);
    return ((bytes & even) + (bytes >> 8 & even)) * UINT64_C(0x0001000100010001) >> 48;
}

/* False for NaN. */
static inline mask at_most(f64s a, f64s b) { return a <= b; }
static inline mask equal(u64s a, u64s b) { return a == b; }
/* For values under 2^63. */
static inline mask below(u64s a, u64s b) { return a < b; }
static inline mask both(mask a, mask b) { return a & b; }
static inline mask either(mask a, mask b) { return a | b; }
/* Bit i is lane i. */
static inline unsigned mask_bits(mask lanes) { return lanes; }
static inline size_t count_of(mask lanes) { return lanes; }
static inline u64s choose(mask lanes, u64s yes, u64s no) { return lanes ? yes : no; }
/* Stores the chosen lanes side by side. May write a whole vector. */
static inline void pack(void *to, mask lanes, u64s values) {
    (void)lanes;
    memcpy(to, &values, sizeof values);
}

#include "kernels/all.h"

const bmh_kernels bmh_portable_kernels = KERNELS("portable");
