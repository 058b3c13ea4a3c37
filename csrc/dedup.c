/* Kept documents are found through LSH bands. Boilerplate makes a band's bucket long, so a document
 * that comes LATE to a bucket is also indexed for prefix filtering: under its rarest shingles, one
 * of which any similar document must share. A search reaches the late documents through whichever
 * of the two indexes has fewer postings to follow. */
#include <math.h>

#include "bmh_dedup.h"

enum { EARLY, LATE };
#define MOST_EARLY 16
#define FREQUENCY_LEVELS 64
#define ABREAST 16
#define WORK_OF_POSTING 30

typedef struct {
    uint32_t number;
    const uint64_t *ids;
    size_t size;
    /* The ends of the EARLY and the LATE part of its prefix, once that is worked out. */
    size_t prefix_ends[2];
} document;

static document document_at(const bmh_dedup *d, size_t i) {
    size_t size = (size_t)(d->offsets[i + 1] - d->offsets[i]);
    return (document){(uint32_t)i, d->ids + d->offsets[i], size, {0, 0}};
}

/* ceil(size * share), which rounding errors can make smaller but never larger. */
static size_t share_of(size_t size, double share) {
    return (size_t)ceil((double)size * share * (1 - 1e-12));
}

static bmh_slot *slot_of(const bmh_postings *index, uint32_t key) {
    return index->slots + bmh_place((uint64_t)key << 32, index->slot_count);
}

static void post(bmh_postings *index, uint32_t key, int chain, const document *x) {
    bmh_slot *slot = slot_of(index, key);
    index->postings[++index->posting_count] = (bmh_posting){key, x->number, slot->newest[chain]};
    slot->newest[chain] = index->posting_count;
    slot->length[chain]++;
}

static void draw_outline(bmh_dedup *d, const document *x) {
    bmh_outline *outline = d->outlines + x->number;
    for (size_t i = 0; i < x->size; i++) {
        size_t bit = bmh_place(x->ids[i], 8 * sizeof outline->parity);
        outline->parity[bit / 64] ^= UINT64_C(1) << bit % 64;
    }
    outline->size = (uint32_t)x->size;
}

/* The builtin is a library call where the processor is not known to have an instruction for it. */
static size_t count_bits(uint64_t word) {
    word -= word >> 1 & UINT64_MAX / 3;
    word = (word & UINT64_MAX / 5) + (word >> 2 & UINT64_MAX / 5);
    return (size_t)(((word + (word >> 4)) & UINT64_MAX / 17) * (UINT64_MAX / 255) >> 56);
}

/* How many shingles they share, or 0 as soon as that cannot reach `needed`. */
static size_t shared_shingles(bmh_dedup *d, const document *x, const document *y, size_t needed) {
    size_t i = 0, j = 0, shared = 0, x_spare = x->size - needed, y_spare = y->size - needed;
    while (i < x->size && j < y->size && i - shared <= x_spare && j - shared <= y_spare) {
        uint64_t a = x->ids[i], b = y->ids[j];
        shared += a == b;
        i += a <= b;
        j += b <= a;
    }
    d->work += 2 * (i + j);
    return shared >= needed ? shared : 0;
}

static bool drop_if_similar(bmh_dedup *d, const document *x, uint32_t kept) {
    bmh_outline *own = d->outlines + x->number, *other = d->outlines + kept;
    if (other->last_compared_with == x->number + 1) return false;
    other->last_compared_with = x->number + 1;
    size_t both = x->size + other->size, differing = 0;
    size_t needed = share_of(both, d->threshold / (1 + d->threshold));
    if (needed > x->size || needed > other->size) return false;
    for (size_t i = 0; i < sizeof own->parity / sizeof *own->parity; i++)
        differing += count_bits(own->parity[i] ^ other->parity[i]);
    if (differing > both - 2 * needed) return false;
    document y = document_at(d, kept);
    size_t shared = shared_shingles(d, x, &y, needed);
    double similarity = (double)shared / (double)(both - shared);
    if (similarity < d->threshold) return false;
    d->kept_for[x->number] = kept;
    d->similarities[x->number] = similarity;
    return true;
}

/* Nearly every step misses the cache, so several chains are followed abreast. */
static bool drop_by_keys(bmh_dedup *d, const document *x, const bmh_postings *index,
                         const uint32_t *keys, size_t n, int chain) {
    struct {
        uint32_t key, at;
    } cursors[ABREAST];
    for (size_t open = 0, next = 0; open || next < n;) {
        for (; open < ABREAST && next < n; next++) {
            cursors[open].key = keys[next];
            cursors[open].at = slot_of(index, keys[next])->newest[chain];
            open += cursors[open].at != 0;
        }
        for (size_t i = 0; i < open; i++) {
            const bmh_posting *posting = index->postings + cursors[i].at;
            __builtin_prefetch(index->postings + posting->older);
            __builtin_prefetch(d->outlines + posting->document);
        }
        d->work += WORK_OF_POSTING * open;
        for (size_t i = open; i--;) {
            const bmh_posting *posting = index->postings + cursors[i].at;
            if (posting->key == cursors[i].key && drop_if_similar(d, x, posting->document))
                return true;
            if (!(cursors[i].at = posting->older)) cursors[i] = cursors[--open];
        }
    }
    return false;
}

static uint16_t *frequency_of(const bmh_dedup *d, uint64_t id) {
    return d->frequencies + bmh_place(id, d->frequency_count);
}

/* Counts the shingles roughly, as several share a counter. Prefix filtering is correct under any
 * order of the shingles, so the counts only affect its speed. */
static void count_frequencies(bmh_dedup *d) {
    for (int64_t i = 0; i < d->offsets[d->count]; i++) {
        uint16_t *frequency = frequency_of(d, d->ids[i]);
        bool is_new = i == 0 || d->ids[i] != d->ids[i - 1];
        *frequency = (uint16_t)(*frequency + (is_new & (*frequency < UINT16_MAX)));
    }
    for (size_t i = 0; i < d->frequency_count; i++) { /* to four levels an octave */
        unsigned frequency = d->frequencies[i];
        int shift = 29 - __builtin_clz(frequency | 4);
        d->frequencies[i] = (uint16_t)(4 * (unsigned)shift + (frequency >> shift));
    }
    d->frequencies_counted = true;
}

/* Puts the keys of x's rarest shingles in `d->prefix`. Any similar document has one of them, and one
 * that is at least as long as x has one from the EARLY part. */
static void find_prefix(bmh_dedup *d, document *x) {
    if (x->prefix_ends[LATE]) return;
    if (!d->frequencies_counted) count_frequencies(d);
    uint32_t *keys = d->prefix;
    size_t starts[FREQUENCY_LEVELS + 1] = {0};
    for (size_t i = 0; i < x->size; i++) starts[*frequency_of(d, x->ids[i]) + 1]++;
    for (int level = 1; level < FREQUENCY_LEVELS; level++) starts[level] += starts[level - 1];
    for (size_t i = 0; i < x->size; i++)
        keys[starts[*frequency_of(d, x->ids[i])]++] = (uint32_t)(x->ids[i] >> 32);
    const double least_shared[] = {2 * d->threshold / (1 + d->threshold), d->threshold};
    size_t distinct = 1, i = 1;
    for (int part = EARLY; part <= LATE; part++) {
        for (size_t end = x->size + 1 - share_of(x->size, least_shared[part]); i < end; i++)
            if (keys[i] != keys[distinct - 1]) keys[distinct++] = keys[i];
        x->prefix_ends[part] = distinct;
    }
    d->work += 4 * x->size;
}

static size_t postings_of(const bmh_postings *index, const uint32_t *keys, size_t n, int chain) {
    size_t count = 0;
    for (size_t i = 0; i < n; i++) count += slot_of(index, keys[i])->length[chain];
    return count;
}

static bool drop(bmh_dedup *d, document *x, const uint32_t *band_keys) {
    size_t late = d->bands ? postings_of(&d->by_band, band_keys, d->bands, LATE) : SIZE_MAX;
    if (drop_by_keys(d, x, &d->by_band, band_keys, d->bands, EARLY)) return true;
    if (late > MOST_EARLY) {
        find_prefix(d, x);
        /* A key need not be looked for where it is LATE in both prefixes. */
        size_t early_keys = x->prefix_ends[EARLY], all_keys = x->prefix_ends[LATE];
        size_t by_prefix = postings_of(&d->by_prefix, d->prefix, all_keys, EARLY) +
                           postings_of(&d->by_prefix, d->prefix, early_keys, LATE);
        if (by_prefix < late)
            return drop_by_keys(d, x, &d->by_prefix, d->prefix, all_keys, EARLY) ||
                   drop_by_keys(d, x, &d->by_prefix, d->prefix, early_keys, LATE);
    }
    return late && drop_by_keys(d, x, &d->by_band, band_keys, d->bands, LATE);
}

static void keep(bmh_dedup *d, document *x, const uint32_t *band_keys) {
    bool ever_late = !d->bands;
    for (size_t band = 0; band < d->bands; band++) {
        bool late = slot_of(&d->by_band, band_keys[band])->length[EARLY] == MOST_EARLY;
        post(&d->by_band, band_keys[band], late ? LATE : EARLY, x);
        ever_late |= late;
    }
    if (!ever_late) return;
    find_prefix(d, x);
    for (size_t i = 0; i < x->prefix_ends[LATE]; i++)
        post(&d->by_prefix, d->prefix[i], i < x->prefix_ends[EARLY] ? EARLY : LATE, x);
}

size_t bmh_dedup_take(bmh_dedup *d, const int64_t *documents, size_t n, bool references,
                      uint64_t work_limit) {
    size_t taken = 0;
    while (taken < n && d->work <= work_limit) {
        document x = document_at(d, (size_t)documents[taken++]);
        const uint32_t *keys = d->band_keys + x.number * d->bands;
        d->kept_for[x.number] = x.number;
        if (!x.size) continue;
        draw_outline(d, &x);
        d->work += x.size;
        if (references || !drop(d, &x, keys)) keep(d, &x, keys);
    }
    return taken;
}
