/* A run of bytes that belong to someone else. */
#ifndef BMH_SPAN_H
#define BMH_SPAN_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* A function that finds no bytes returns a span whose `at` is NULL. */
typedef struct {
    const uint8_t *at;
    size_t length;
} span;

/* Compares two spans in the order of LMDB's keys. Most are too short to repay a call of `memcmp`. */
static inline int compare_spans(span a, span b) {
    size_t shared = a.length < b.length ? a.length : b.length, i = 0;
    while (i + 8 <= shared && !memcmp(a.at + i, b.at + i, 8)) i += 8;
    for (; i < shared; i++)
        if (a.at[i] != b.at[i]) return a.at[i] - b.at[i];
    return (a.length > b.length) - (a.length < b.length);
}

/* Copies the bytes to `to`, and returns their end there. */
static inline uint8_t *append(uint8_t *to, span bytes) {
    return bytes.length ? (uint8_t *)memcpy(to, bytes.at, bytes.length) + bytes.length : to;
}

#endif
