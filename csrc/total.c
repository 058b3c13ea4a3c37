#include "total.h"

#include <float.h>
#include <string.h>

#define MANTISSA_BITS 52
#define LEADING_ONE (UINT64_C(1) << MANTISSA_BITS)
/* The biased exponent of a double whose last bit is one unit. */
#define UNIT_EXPONENT (1023 - 126)
#define TOP (BMH_TOTAL_WORDS - 1)

/* (2^24 - 1) * 2^104, in units. */
static const bmh_total largest = {.words[TOP] = UINT64_C(0xFFFFFF) << (104 + 178 - 64 * TOP)};

bool bmh_total_add(bmh_total *total, double weight) {
    uint64_t bits, *words = total->words;
    memcpy(&bits, &weight, sizeof bits);
    uint64_t mantissa = (bits & (LEADING_ONE - 1)) | LEADING_ONE;
    int shift = (int)(bits >> MANTISSA_BITS & 0x7FF) - UNIT_EXPONENT;
    if (shift < 0) {
        if (shift < -MANTISSA_BITS) return true;
        mantissa >>= -shift;
        shift = 0;
    }
    int word = shift / 64;
    uint64_t low = mantissa << shift % 64, carry = mantissa >> 1 >> (63 - shift % 64);
    words[word] += low;
    carry += words[word] < low;
    do {
        words[++word] += carry;
        carry = words[word] < carry;
    } while (carry && word < TOP);

    if (words[TOP] < largest.words[TOP] || !memcmp(total, &largest, sizeof largest)) return true;
    *total = largest;
    return weight < 0x1p64;
}

/* Removes the total's leading 53 bits and returns them as a double. */
static double take_part(bmh_total *total) {
    uint64_t *words = total->words;
    int word = TOP;
    while (word >= 0 && !words[word]) word--;
    if (word < 0) return 0;
    int zeros = __builtin_clzll(words[word]), from_next = zeros - (63 - MANTISSA_BITS);
    uint64_t next = word ? words[word - 1] : 0;
    uint64_t mantissa = (words[word] << zeros | next >> 1 >> (63 - zeros)) >> (63 - MANTISSA_BITS);
    words[word] &= from_next < 0 ? (UINT64_C(1) << -from_next) - 1 : 0;
    if (word && from_next > 0) words[word - 1] &= UINT64_MAX >> from_next;

    uint64_t exponent = (uint64_t)(64 * word - from_next + UNIT_EXPONENT);
    uint64_t bits = exponent << MANTISSA_BITS | (mantissa & (LEADING_ONE - 1));
    double part;
    memcpy(&part, &bits, sizeof part);
    return part;
}

double bmh_total_value(const bmh_total *total) {
    bmh_total rest = *total;
    return take_part(&rest);
}

size_t bmh_total_parts(bmh_total total, double *parts) {
    size_t count = 0;
    for (double part; (part = take_part(&total)) > 0;) parts[count++] = part;
    return count;
}
