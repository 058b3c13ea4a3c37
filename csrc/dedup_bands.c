/* Sorts each document's shingles, and hashes its signature into bands. Counts are whole numbers and
 * no signature is kept, so each occurrence can be an element of a plain set, which is sketched several
 * times as fast as a weighted one. */
#include <stdlib.h>
#include <string.h>

#include "bmh_dedup.h"

#define GOLDEN UINT64_C(0x9E3779B97F4A7C15)
#define SCRAMBLE UINT64_C(0xD1342543DE82EF95)
#define SMALL_BUCKET 64

/* A one-to-one hash, so distinct ids stay distinct. */
static uint64_t mixed(uint64_t x) {
    x = (x ^ x >> 32) * SCRAMBLE;
    return (x ^ x >> 29) * GOLDEN;
}

static int compare_ids(const void *a, const void *b) {
    uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

/* Mixed ids are uniform, so one pass into twice as many buckets all but sorts them. */
static void mix_and_sort(uint64_t *ids, size_t n, uint64_t *spare, size_t *starts) {
    size_t buckets = 2 * n, any_size = 0;
    memset(starts, 0, (buckets + 1) * sizeof *starts);
    for (size_t i = 0; i < n; i++) starts[bmh_place(spare[i] = mixed(ids[i]), buckets)]++;
    for (size_t i = 0, end = 0; i <= buckets; i++) {
        any_size |= starts[i];
        starts[i] = end += starts[i];
    }
    for (size_t i = 0; i < n; i++) ids[--starts[bmh_place(spare[i], buckets)]] = spare[i];
    for (size_t i = 0; i < buckets && any_size > SMALL_BUCKET; i++)
        if (starts[i + 1] - starts[i] > SMALL_BUCKET)
            qsort(ids + starts[i], starts[i + 1] - starts[i], sizeof *ids, compare_ids);
    for (size_t i = 1; i < n; i++) {
        uint64_t moved = ids[i];
        size_t at = i;
        for (; at > 0 && ids[at - 1] > moved; at--) ids[at] = ids[at - 1];
        ids[at] = moved;
    }
}

/* In each round every element offers a value to one component, and earlier rounds win. The chance
 * that two sets agree in a component is their similarity. */
static void sketch(const uint64_t *ids, size_t n, uint64_t *elements, uint64_t *signature,
                   size_t size) {
    for (uint64_t i = 0, repeat = 0; i < n; i++) {
        repeat = i && ids[i] == ids[i - 1] ? repeat + 1 : 0;
        elements[i] = ids[i] + repeat * SCRAMBLE;
    }
    memset(signature, 0xFF, size * sizeof *signature);
    for (uint64_t round = 0, empty = size; empty; round++) {
        for (size_t i = 0; i < n; i++) {
            uint64_t hash = mixed(elements[i] + round * GOLDEN);
            uint64_t *least = signature + bmh_place(hash, size);
            uint64_t value = round << 40 | hash << 16 >> 24;
            empty -= *least == UINT64_MAX;
            *least = value < *least ? value : *least;
        }
    }
}

bmh_status bmh_dedup_prepare(size_t count, const int64_t *offsets, uint64_t *ids, size_t bands,
                             size_t width, uint32_t *band_keys) {
    size_t longest = 0;
    for (size_t i = 0; i < count; i++)
        if ((size_t)(offsets[i + 1] - offsets[i]) > longest)
            longest = (size_t)(offsets[i + 1] - offsets[i]);
    uint64_t *spare = malloc((longest + bands * width + 1) * sizeof *spare);
    size_t *starts = malloc((2 * longest + 1) * sizeof *starts);
    bmh_status status = spare && starts ? BMH_OK : BMH_NO_MEMORY;
    for (size_t i = 0; i < count && status == BMH_OK; i++) {
        size_t n = (size_t)(offsets[i + 1] - offsets[i]);
        uint64_t *signature = spare + longest;
        if (!n) continue;
        mix_and_sort(ids + offsets[i], n, spare, starts);
        sketch(ids + offsets[i], n, spare, signature, bands * width);
        for (size_t band = 0; band < bands; band++) {
            uint64_t key = 0;
            for (size_t j = 0; j < width; j++) key = mixed(key + *signature++);
            band_keys[i * bands + band] = (uint32_t)(key >> 32);
        }
    }
    free(spare);
    free(starts);
    return status;
}
