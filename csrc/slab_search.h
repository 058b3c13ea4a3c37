/* Searches one slab of an inverted index for one query. Only neighbors.c includes this. */
#ifndef BMH_SLAB_SEARCH_H
#define BMH_SLAB_SEARCH_H

#include <string.h>

#include "element_index.h"
#include "kernels.h"
#include "neighbor_heap.h"

/* A bound adds its terms in another order than a score does, and may round lower by this share. */
#define ROUNDING_PER_TERM 0x1p-49
/* Up to this many list entries in a slab, visiting their places beats a pass over all places. */
#define FEW_ENTRIES (BMH_SLAB / 4)

#define INLINE static inline __attribute__((always_inline))

/* The step by which a query moves through the slabs. */
typedef enum { DOWN = -1, UP = 1 } direction;

/* What is left of a posting list: its parts from `at` until `end`. */
typedef struct {
    int32_t at, end;
    bmh_list_part part; /* a copy of the one at `at`, so that other slabs need not read the list */
    double weight;      /* the query's */
} list_term;

typedef struct {
    list_term *terms; /* in the order of their ids, in which a score adds them */
    size_t count;
} list_terms;

typedef struct {
    size_t column;
    double weight; /* the query's */
} column_term;

/* A query, and how far its search of the index has come. */
typedef struct {
    size_t row, strip; /* its row among the queries, and the strip where its total belongs */
    list_terms upwards, downwards; /* its lists from its own slab up, and below that slab */
    column_term *columns;
    size_t column_count;
    double total, safe_bar, needed_share; /* see `note_bar` */
    neighbor_heap best;
    bmh_bag bag;
    int64_t number;
    bool whole; /* see `are_whole` */
} query;

/* The working memory for searching a slab. */
typedef struct {
    /* What the query's lists add up to, by place in the slab; zero between slabs. */
    _Alignas(64) double listed[BMH_SLAB];
    uint16_t sums[BMH_SLAB];       /* of its columns' cells */
    uint16_t touched[FEW_ENTRIES]; /* the place of each list entry, if there are few */
    size_t entries;                /* how many list entries were added */
    /* Through the columns, a place shares up to least + unit * sum, and up to most. */
    bmh_column *columns;
    double least, unit, most;
    bool exact; /* it shares just that much, because no weight was rounded */

    const bmh_element_index *index;
    size_t kept; /* how many bags have entered a heap */
} search;

/* Bounds */

/* Lowers the bar to allow for rounding: a bag whose upper bound is below that cannot beat it. To
 * reach it, two bags must share `needed_share` of the sum of their totals. */
static inline void note_bar(query *q) {
    q->safe_bar = q->best.bar.jaccard * (1 - (double)(q->bag.n + 2) * ROUNDING_PER_TERM);
    q->needed_share = q->safe_bar / (1 + q->safe_bar);
}

/* Returns what listed + unit * sum must reach, for a bag with at least this total. */
static inline double needed_weight(const search *s, const query *q, double total) {
    return q->needed_share * (q->total + total) - s->least;
}

static inline bool may_reach(const query *q, double shared, double total) {
    shared = lesser(shared, q->total);
    return shared >= q->safe_bar * (q->total + greater(total - shared, 0));
}

/* Whether bags with at most these sums, and at least this total and number, may beat the bar. */
static inline bool may_improve(const search *s, const query *q, double listed, double in_columns,
                               double total, int64_t number) {
    if (!may_reach(q, listed + in_columns, total)) return false;
    /* The lists alone, or the columns alone, are added in a score's own order. That bound holds to
     * the last bit, so it can pass over ties, which keeps a mass of equal bags cheap. */
    double shared = listed == 0 || s->most == 0 ? lesser(listed + s->most, q->total) : q->total;
    double jaccard = lesser(bmh_jaccard(shared, q->total, total), 1);
    return is_worse(q->best.bar, (bmh_neighbor){jaccard, number});
}

/* Adding the lists */

static inline list_terms *lists_of(query *q, direction step) {
    return step == UP ? &q->upwards : &q->downwards;
}

static inline void prefetch_part(const bmh_element_index *index, bmh_list_part part) {
    for (size_t i = 0; i < part.length && i < 64; i += 8) {
        __builtin_prefetch(index->places + part.start + i);
        __builtin_prefetch(index->weights + part.start + i);
    }
}

/* Adds a part of a list to `listed`. Returns the set of the strips in which listed + unit * sum may
 * now reach `needed` at one of its places. */
INLINE uint64_t add_part(search *s, const list_term *list, double unit, double needed) {
    const uint16_t *places = s->index->places + list->part.start;
    const double *weights = s->index->weights + list->part.start, own = list->weight;
    size_t length = list->part.length, before = s->entries;
    if ((s->entries += length) > FEW_ENTRIES) {
#pragma GCC unroll 4
        for (size_t i = 0; i < length; i++) s->listed[places[i]] += lesser(own, weights[i]);
        return UINT64_MAX;
    }
    uint64_t strips = 0;
    for (size_t i = 0; i < length; i++) {
        uint16_t place = s->touched[before + i] = places[i];
        double shared = s->listed[place] += lesser(own, weights[i]);
        if (unit > 0) shared += unit * s->sums[place];
        if (__builtin_expect(shared >= needed, 0)) strips |= UINT64_C(1) << place / BMH_STRIP;
    }
    return strips;
}

/* Does `add_part` for the lists that have a part in the slab, and drops the lists that end. */
INLINE uint64_t add_lists(search *s, list_terms *lists, direction step, size_t slab, double unit,
                          double needed) {
    size_t left = 0;
    uint64_t strips = 0;
    s->entries = 0;
    for (size_t i = 0; i < lists->count; i++) {
        if (i + LOOKAHEAD < lists->count) prefetch_part(s->index, lists->terms[i + LOOKAHEAD].part);
        list_term list = lists->terms[i];
        if (list.part.slab == slab) {
            strips |= add_part(s, &list, unit, needed);
            if ((list.at += step) == list.end) continue;
            list.part = s->index->parts[list.at];
        }
        lists->terms[left++] = list;
    }
    lists->count = left;
    return strips;
}

static inline bool has_part(const list_terms *lists, size_t slab) {
    bool any = false;
    for (size_t i = 0; i < lists->count; i++) any |= lists->terms[i].part.slab == slab;
    return any;
}

static void clear_listed(search *s) {
    if (s->entries > FEW_ENTRIES)
        memset(s->listed, 0, sizeof s->listed);
    else
        for (size_t i = 0; i < s->entries; i++) s->listed[s->touched[i]] = 0;
}

/* Adding the columns */

/* Whether the slab's cells, and the query's own, are their weights with nothing rounded. */
static inline bool has_exact_cells(const bmh_element_index *index, const query *q, size_t slab) {
    return q->whole && index->whole[slab] && index->units[slab] <= 1;
}

/* Rounds the query's weights as the slab does. Returns how many columns have to be added. */
static size_t round_columns(search *s, const query *q, size_t slab) {
    const bmh_element_index *index = s->index;
    double least = 0, most = 0, scale = 1 / index->units[slab];
    size_t count = 0;
    for (size_t i = 0; i < q->column_count; i++) {
        size_t at = slab * index->column_count + q->columns[i].column;
        double weight = lesser(q->columns[i].weight, index->highest[at]);
        double sure = lesser(weight, index->lowest[at]);
        least += sure;
        most += weight;
        s->columns[count] =
            (bmh_column){index->cells + at * BMH_SLAB, cell_above((weight - sure) * scale)};
        count += s->columns[count].own > 0;
    }
    s->least = least, s->most = most, s->unit = count ? index->units[slab] : 0;
    s->exact = has_exact_cells(index, q, slab);
    return count;
}

/* Adds up `count` columns. Returns the set of the strips in which they alone may reach `needed`. */
static uint64_t add_columns(search *s, size_t count, size_t first, double needed) {
    uint64_t strips = 0;
    if (count) {
        size_t places = smaller_size(BMH_SLAB, s->index->bags.count - first);
        uint16_t cells = cell_above(lesser(greater(needed / s->unit, 0), UINT16_MAX));
        strips = bmh_active->add_columns(s->columns, count, places, cells, s->sums);
    }
    return needed <= 0 ? UINT64_MAX : strips;
}

/* Scoring the candidates */

/* Removes and returns the set's next member from position `from` on, going round at the end. Then
 * `from` leaps ahead: taken in order, a series of ever nearer bags would all enter the heap. */
static inline size_t take_member(uint64_t *set, size_t *from) {
    enum { LEAP = 39 };
    uint64_t onwards = *set >> *from << *from;
    size_t member = (size_t)__builtin_ctzll(onwards ? onwards : *set);
    *set ^= UINT64_C(1) << member;
    *from = (member + LEAP) % 64;
    return member;
}

/* Offers the bag at this place to the query's heap, unless a bound rules it out. */
static void consider_place(search *s, query *q, size_t place) {
    const bmh_element_index *index = s->index;
    double shared = s->listed[place % BMH_SLAB], total = index->totals[place];
    double in_columns = lesser(s->least + s->unit * s->sums[place % BMH_SLAB], s->most);
    int64_t number = index->numbers[place];
    if (number == q->number || !may_reach(q, shared + in_columns, total)) return;
    if (s->exact || in_columns == 0) /* the sum is the shared weight, to the last bit */
        shared += in_columns;
    else if (may_improve(s, q, shared, in_columns, total, number))
        shared = bmh_shared_weight(q->bag, bmh_bag_at(&index->bags, place));
    else
        return;
    if (offer(&q->best, (bmh_neighbor){bmh_jaccard(shared, q->total, total), number})) {
        s->kept++;
        note_bar(q);
    }
}

/* Searches the strip from place `first`. None of its candidates has over `listed` from lists. */
static void search_strip(search *s, query *q, size_t first, double listed) {
    const bmh_element_index *index = s->index;
    if (first >= index->bags.count) return;
    double total = index->totals[first], needed = needed_weight(s, q, total);
    size_t start = first % BMH_SLAB;
    uint64_t places =
        bmh_active->reaching_places(s->listed + start, s->sums + start, s->unit, needed);
    int64_t number = index->strip_numbers[first / BMH_STRIP];
    if (!places || !may_improve(s, q, listed, s->most, total, number)) return;
    for (size_t from = 0; places;) {
        size_t place = first + take_member(&places, &from);
        if (place < index->bags.count) consider_place(s, q, place);
    }
}

/* Searches a slab, beginning with strip `from`. */
INLINE void search_slab(search *s, query *q, direction step, size_t slab, size_t from) {
    const bmh_element_index *index = s->index;
    list_terms *lists = lists_of(q, step);
    size_t first = slab * BMH_SLAB, count = round_columns(s, q, slab);
    double total = index->totals[first], needed = needed_weight(s, q, total);
    if (q->column_count && !has_part(lists, slab) &&
        !may_improve(s, q, 0, s->most, total, index->slab_numbers[slab]))
        return;
    uint64_t strips = add_columns(s, count, first, needed);
    /* Without columns, the compiler can make a tighter loop. */
    uint64_t with_lists = s->unit > 0 ? add_lists(s, lists, step, slab, s->unit, needed)
                                      : add_lists(s, lists, step, slab, 0, needed);
    for (strips |= with_lists; strips;) {
        size_t strip = take_member(&strips, &from);
        search_strip(s, q, first + strip * BMH_STRIP, with_lists >> strip & 1 ? q->total : 0);
    }
    clear_listed(s);
}

#endif
