/* The id of one text: the integer that it spells canonically, or else its XXH64 with seed 0. */
#ifndef BMH_TEXT_ID_H
#define BMH_TEXT_ID_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define XXH_PRIME_1 UINT64_C(0x9E3779B185EBCA87)
#define XXH_PRIME_2 UINT64_C(0xC2B2AE3D27D4EB4F)
#define XXH_PRIME_3 UINT64_C(0x165667B19E3779F9)
#define XXH_PRIME_4 UINT64_C(0x85EBCA77C2B2AE63)
#define XXH_PRIME_5 UINT64_C(0x27D4EB2F165667C5)
#define XXH_STRIPE 32

/* Macros, so that the same steps serve one text here and a vector of texts in kernels/text.h. */
#define ROTATE(x, bits) ((x) << (bits) | (x) >> (64 - (bits)))
#define XXH_ROUND(state, word) (ROTATE((state) + (word) * XXH_PRIME_2, 31) * XXH_PRIME_1)
#define XXH_EAT_8(hash, word) (ROTATE((hash) ^ XXH_ROUND(0, word), 27) * XXH_PRIME_1 + XXH_PRIME_4)
#define XXH_EAT_4(hash, word) (ROTATE((hash) ^ (word) * XXH_PRIME_1, 23) * XXH_PRIME_2 + XXH_PRIME_3)
#define XXH_EAT_1(hash, byte) (ROTATE((hash) ^ (byte) * XXH_PRIME_5, 11) * XXH_PRIME_1)
#define XXH_AVALANCHE(hash)                         \
    ((hash) = ((hash) ^ (hash) >> 33) * XXH_PRIME_2, \
     (hash) = ((hash) ^ (hash) >> 29) * XXH_PRIME_3, (hash) ^ (hash) >> 32)

static inline uint64_t little_endian(const uint8_t *bytes, size_t count) {
    uint64_t word = 0;
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    memcpy(&word, bytes, count);
#else
    for (size_t i = 0; i < count; i++) word |= (uint64_t)bytes[i] << 8 * i;
#endif
    return word;
}

static inline uint64_t xxh64_stripes(const uint8_t *text, size_t stripes) {
    uint64_t state[4] = {XXH_PRIME_1 + XXH_PRIME_2, XXH_PRIME_2, 0, 0 - XXH_PRIME_1};
    for (; stripes; stripes--)
        for (int i = 0; i < 4; i++, text += 8)
            state[i] = XXH_ROUND(state[i], little_endian(text, 8));
    uint64_t hash =
        ROTATE(state[0], 1) + ROTATE(state[1], 7) + ROTATE(state[2], 12) + ROTATE(state[3], 18);
    for (int i = 0; i < 4; i++) hash = (hash ^ XXH_ROUND(0, state[i])) * XXH_PRIME_1 + XXH_PRIME_4;
    return hash;
}

static inline uint64_t xxh64(const uint8_t *text, size_t length) {
    size_t stripes = length / XXH_STRIPE, at = stripes * XXH_STRIPE;
    uint64_t hash = (stripes ? xxh64_stripes(text, stripes) : XXH_PRIME_5) + length;
    for (; at + 8 <= length; at += 8) hash = XXH_EAT_8(hash, little_endian(text + at, 8));
    for (; at + 4 <= length; at += 4) hash = XXH_EAT_4(hash, little_endian(text + at, 4));
    for (; at < length; at++) hash = XXH_EAT_1(hash, text[at]);
    return XXH_AVALANCHE(hash);
}

/* True for exactly the texts that printing an integer in [-2^63, 2^64) gives. */
static inline bool parse_canonical_integer(const uint8_t *text, size_t length, uint64_t *id) {
    if (length == 0 || length > 20) return false;
    bool negative = text[0] == '-';
    if (length == negative || (text[negative] == '0' && length > 1)) return false;
    if (length == 20 && !negative && memcmp(text, "18446744073709551615", 20) > 0) return false;
    uint64_t magnitude = 0;
    for (size_t i = negative; i < length; i++) {
        unsigned digit = text[i] - (unsigned)'0';
        if (digit > 9) return false;
        magnitude = magnitude * 10 + digit;
    }
    *id = negative ? 0 - magnitude : magnitude;
    return !negative || magnitude <= UINT64_C(1) << 63;
}

static inline uint64_t text_id(const uint8_t *text, size_t length) {
    uint64_t id;
    return parse_canonical_integer(text, length, &id) ? id : xxh64(text, length);
}

#endif
