/* Computes XXH3-64 with seed 0, the checksum of stored values, as xxHash's specification defines it.
 * Calling the Python package for each value would take longer than hashing it, and needs the GIL. */
#ifndef BMH_XXH3_H
#define BMH_XXH3_H

#include "text_id.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define XXH_PRIME32_1 UINT64_C(0x9E3779B1)
#define XXH_PRIME32_2 UINT64_C(0x85EBCA77)
#define XXH_PRIME32_3 UINT64_C(0xC2B2AE3D)
#define XXH3_MIX_1 UINT64_C(0x165667919E3779F9)
#define XXH3_MIX_2 UINT64_C(0x9FB21C651E98DF25)
enum { XXH3_STRIPE_BYTES = 64, XXH3_BLOCK_STRIPES = 16, XXH3_SECRET_BYTES = 192 };

static const uint8_t xxh3_secret[XXH3_SECRET_BYTES] = {
    0xb8, 0xfe, 0x6c, 0x39, 0x23, 0xa4, 0x4b, 0xbe, 0x7c, 0x01, 0x81, 0x2c, 0xf7, 0x21, 0xad, 0x1c,
    0xde, 0xd4, 0x6d, 0xe9, 0x83, 0x90, 0x97, 0xdb, 0x72, 0x40, 0xa4, 0xa4, 0xb7, 0xb3, 0x67, 0x1f,
    0xcb, 0x79, 0xe6, 0x4e, 0xcc, 0xc0, 0xe5, 0x78, 0x82, 0x5a, 0xd0, 0x7d, 0xcc, 0xff, 0x72, 0x21,
    0xb8, 0x08, 0x46, 0x74, 0xf7, 0x43, 0x24, 0x8e, 0xe0, 0x35, 0x90, 0xe6, 0x81, 0x3a, 0x26, 0x4c,
    0x3c, 0x28, 0x52, 0xbb, 0x91, 0xc3, 0x00, 0xcb, 0x88, 0xd0, 0x65, 0x8b, 0x1b, 0x53, 0x2e, 0xa3,
    0x71, 0x64, 0x48, 0x97, 0xa2, 0x0d, 0xf9, 0x4e, 0x38, 0x19, 0xef, 0x46, 0xa9, 0xde, 0xac, 0xd8,
    0xa8, 0xfa, 0x76, 0x3f, 0xe3, 0x9c, 0x34, 0x3f, 0xf9, 0xdc, 0xbb, 0xc7, 0xc7, 0x0b, 0x4f, 0x1d,
    0x8a, 0x51, 0xe0, 0x4b, 0xcd, 0xb4, 0x59, 0x31, 0xc8, 0x9f, 0x7e, 0xc9, 0xd9, 0x78, 0x73, 0x64,
    0xea, 0xc5, 0xac, 0x83, 0x34, 0xd3, 0xeb, 0xc3, 0xc5, 0x81, 0xa0, 0xff, 0xfa, 0x13, 0x63, 0xeb,
    0x17, 0x0d, 0xdd, 0x51, 0xb7, 0xf0, 0xda, 0x49, 0xd3, 0x16, 0x55, 0x26, 0x29, 0xd4, 0x68, 0x9e,
    0x2b, 0x16, 0xbe, 0x58, 0x7d, 0x47, 0xa1, 0xfc, 0x8f, 0xf8, 0xb8, 0xd1, 0x7a, 0xd0, 0x31, 0xce,
    0x45, 0xcb, 0x3a, 0x8f, 0x95, 0x16, 0x04, 0x28, 0xaf, 0xd7, 0xfb, 0xca, 0xbb, 0x4b, 0x40, 0x7e,
};

static inline uint64_t xxh3_secret_word(size_t offset) { return little_endian(xxh3_secret + offset, 8); }

/* Returns the exclusive or of the two halves of the 128-bit product. */
static inline uint64_t xxh3_fold(uint64_t a, uint64_t b) {
    __extension__ unsigned __int128 product = (unsigned __int128)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline uint64_t xxh3_avalanche(uint64_t hash) {
    hash = (hash ^ hash >> 37) * XXH3_MIX_1;
    return hash ^ hash >> 32;
}

static inline uint64_t xxh3_up_to_16(const uint8_t *text, size_t length) {
    if (length > 8) {
        uint64_t low = little_endian(text, 8) ^ xxh3_secret_word(24) ^ xxh3_secret_word(32);
        uint64_t high = little_endian(text + length - 8, 8) ^ xxh3_secret_word(40) ^ xxh3_secret_word(48);
        return xxh3_avalanche(length + __builtin_bswap64(low) + high + xxh3_fold(low, high));
    }
    if (length >= 4) {
        uint64_t hash = little_endian(text, 4) << 32 | little_endian(text + length - 4, 4);
        hash ^= xxh3_secret_word(8) ^ xxh3_secret_word(16);
        hash = (hash ^ ROTATE(hash, 49) ^ ROTATE(hash, 24)) * XXH3_MIX_2;
        hash = (hash ^ ((hash >> 35) + length)) * XXH3_MIX_2;
        return hash ^ hash >> 28;
    }
    uint64_t hash = xxh3_secret_word(56) ^ xxh3_secret_word(64);
    if (length) {
        hash = text[length - 1] | length << 8 | (uint64_t)text[0] << 16 | (uint64_t)text[length / 2] << 24;
        hash ^= little_endian(xxh3_secret, 4) ^ little_endian(xxh3_secret + 4, 4);
    }
    return XXH_AVALANCHE(hash);
}

/* Mixes 16 bytes of text with the 16 bytes of the secret from `offset` on. */
static inline uint64_t xxh3_mix(const uint8_t *text, size_t offset) {
    return xxh3_fold(little_endian(text, 8) ^ xxh3_secret_word(offset),
                     little_endian(text + 8, 8) ^ xxh3_secret_word(offset + 8));
}

static inline uint64_t xxh3_up_to_240(const uint8_t *text, size_t length) {
    uint64_t hash = length * XXH_PRIME_1;
    if (length <= 128) {
        for (size_t i = 0; 32 * i < length; i++)
            hash += xxh3_mix(text + 16 * i, 32 * i) + xxh3_mix(text + length - 16 * (i + 1), 32 * i + 16);
        return xxh3_avalanche(hash);
    }
    for (size_t i = 0; i < 8; i++) hash += xxh3_mix(text + 16 * i, 16 * i);
    hash = xxh3_avalanche(hash);
    for (size_t i = 8; i < length / 16; i++) hash += xxh3_mix(text + 16 * i, 16 * (i - 8) + 3);
    return xxh3_avalanche(hash + xxh3_mix(text + length - 16, 119));
}

/* A longer text goes into eight accumulators, which are kept as four vectors of two. */
typedef uint64_t xxh3_pair __attribute__((vector_size(16)));

static inline xxh3_pair xxh3_load_pair(const uint8_t *bytes) {
    return (xxh3_pair){little_endian(bytes, 8), little_endian(bytes + 8, 8)};
}

/* Multiplies the low half of each word by its high half. */
static inline xxh3_pair xxh3_multiply_halves(xxh3_pair words) {
#ifdef __SSE2__
    return (xxh3_pair)_mm_mul_epu32((__m128i)words, (__m128i)(words >> 32));
#else
    return (words & UINT32_MAX) * (words >> 32);
#endif
}

static inline void xxh3_add_stripes(xxh3_pair *sums, const uint8_t *text, size_t stripes, size_t offset) {
    for (; stripes; stripes--, text += XXH3_STRIPE_BYTES, offset += 8) {
#pragma GCC unroll 4
        for (size_t i = 0; i < 4; i++) {
            xxh3_pair words = xxh3_load_pair(text + 16 * i);
            xxh3_pair product = xxh3_multiply_halves(words ^ xxh3_load_pair(xxh3_secret + offset + 16 * i));
            sums[i] += product + (xxh3_pair){words[1], words[0]};
        }
    }
}

static inline uint64_t xxh3_long(const uint8_t *text, size_t length) {
    xxh3_pair sums[4] = {{XXH_PRIME32_3, XXH_PRIME_1}, {XXH_PRIME_2, XXH_PRIME_3},
                         {XXH_PRIME_4, XXH_PRIME32_2}, {XXH_PRIME_5, XXH_PRIME32_1}};
    const uint8_t *last_stripe = text + length - XXH3_STRIPE_BYTES;
    size_t stripes = (length - 1) / XXH3_STRIPE_BYTES, scramble = XXH3_SECRET_BYTES - XXH3_STRIPE_BYTES;
    for (; stripes >= XXH3_BLOCK_STRIPES; stripes -= XXH3_BLOCK_STRIPES) {
        xxh3_add_stripes(sums, text, XXH3_BLOCK_STRIPES, 0);
        text += XXH3_BLOCK_STRIPES * XXH3_STRIPE_BYTES;
        for (size_t i = 0; i < 4; i++)
            sums[i] = (sums[i] ^ sums[i] >> 47 ^ xxh3_load_pair(xxh3_secret + scramble + 16 * i)) * XXH_PRIME32_1;
    }
    xxh3_add_stripes(sums, text, stripes, 0);
    xxh3_add_stripes(sums, last_stripe, 1, scramble - 7);
    uint64_t hash = length * XXH_PRIME_1;
    for (size_t i = 0; i < 4; i++)
        hash += xxh3_fold(sums[i][0] ^ xxh3_secret_word(11 + 16 * i), sums[i][1] ^ xxh3_secret_word(19 + 16 * i));
    return xxh3_avalanche(hash);
}

static inline uint64_t xxh3_64(const uint8_t *text, size_t length) {
    if (length > 240) return xxh3_long(text, length);
    return length > 16 ? xxh3_up_to_240(text, length) : xxh3_up_to_16(text, length);
}

#endif
