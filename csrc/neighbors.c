/* The join that bmh_neighbors.h describes. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"
#include "neighbor_heap.h"

/* A bound adds its terms in another order than a score does, and may round lower by this share. */
#define ROUNDING_PER_TERM 0x1p-49
#define ABSENT UINT32_MAX
#define STRIPS (BMH_SLAB / BMH_STRIP)

static inline double lesser(double a, double b) { return a < b ? a : b; }
static inline double greater(double a, double b) { return a > b ? a : b; }

typedef struct {
    int64_t start, end;
    double weight;
} list_term;

typedef struct {
    size_t column;
    double weight;
} column_term;

typedef struct {
    const bmh_element_index *index;
    const bmh_bags *indexed;
    uint32_t *elements; /* for each of the queries' elements, the index's */
    /* The query in hand. */
    bmh_bag bag;
    double total;
    int64_t number;
    neighbor_heap best;
    column_term *in_columns;
    list_term *in_lists;
    size_t column_count, list_count;
    /* What its lists add up to by place, and the most in each strip; zero between queries. */
    double *listed, *listed_peaks;
    /* Its columns in the slab in hand: a place shares up to least + unit * sum, and up to most. */
    bmh_column *columns;
    double least, unit, most;
    uint16_t sums[BMH_SLAB], peaks[STRIPS];
} search;

static void match_elements(search *s, const bmh_queries *queries) {
    enum { LEAP = 8 };
    const uint64_t *ids = s->index->elements;
    size_t last = s->index->element_count - 1, at = 0;
    for (size_t i = 0; i < queries->element_count; i++) {
        uint64_t id = queries->elements[i];
        while (at + LEAP <= last && ids[at + LEAP] < id) at += LEAP;
        size_t lower = 0;
        for (size_t j = at; j < smaller_size(at + LEAP, last); j++) lower += ids[j] < id;
        at += lower;
        s->elements[i] = ids[at] == id ? (uint32_t)at : ABSENT;
    }
}

/* False if the index has none of the query's elements. */
static bool find_terms(search *s, const int64_t *codes) {
    const bmh_element_index *index = s->index;
    size_t columns = 0, lists = 0;
    for (size_t i = 0; i < s->bag.n; i++) {
        uint32_t element = s->elements[codes[i]];
        if (element == ABSENT) continue;
        /* Without a branch, so that the cache misses overlap. */
        int32_t column = index->columns[element];
        const int64_t *ends = index->starts + element;
        s->in_columns[columns] = (column_term){(size_t)column, s->bag.weights[i]};
        s->in_lists[lists] = (list_term){ends[0], ends[1], s->bag.weights[i]};
        __builtin_prefetch(index->places + ends[0]);
        __builtin_prefetch(index->weights + ends[0]);
        columns += column >= 0;
        lists += column < 0;
    }
    s->column_count = columns, s->list_count = lists;
    return columns || lists;
}

/* Adds the query's posting lists to `listed`, and returns how many entries they have. */
static size_t add_lists(search *s) {
    const bmh_element_index *index = s->index;
    size_t entries = 0;
    for (size_t i = 0; i < s->list_count; i++) {
        list_term list = s->in_lists[i];
        for (int64_t at = list.start; at < list.end; at++) {
            uint32_t place = index->places[at];
            double sum = s->listed[place] += lesser(list.weight, index->weights[at]);
            s->listed_peaks[place / BMH_STRIP] = greater(s->listed_peaks[place / BMH_STRIP], sum);
        }
        entries += (size_t)(list.end - list.start);
    }
    return entries;
}

static void clear_lists(search *s, size_t entries, size_t places) {
    memset(s->listed_peaks, 0, places / BMH_STRIP * sizeof *s->listed_peaks);
    if (entries > places / 16) {
        memset(s->listed, 0, places * sizeof *s->listed);
        return;
    }
    for (list_term *list = s->in_lists; list < s->in_lists + s->list_count; list++)
        for (int64_t at = list->start; at < list->end; at++) s->listed[s->index->places[at]] = 0;
}

/* The bar, lowered to allow for rounding: a bag whose upper bound is below this cannot beat it. */
static inline double safe_bar(const search *s) {
    return s->best.bar.jaccard * (1 - (double)(s->bag.n + 2) * ROUNDING_PER_TERM);
}

static inline bool may_reach(const search *s, double shared, double total) {
    shared = lesser(shared, s->total);
    return shared >= safe_bar(s) * (s->total + greater(total - shared, 0));
}

/* Whether bags with at most these sums, and at least this total and number, may beat the bar. */
static inline bool may_improve(const search *s, double listed, double in_columns, double total,
                               int64_t number) {
    if (!may_reach(s, listed + in_columns, total)) return false;
    /* The lists alone, or the columns alone, are added in a score's own order. That bound holds to
     * the last bit, so it can pass over ties, which keeps a mass of equal bags cheap. */
    double shared = listed == 0 || s->most == 0 ? lesser(listed + s->most, s->total) : s->total;
    double jaccard = lesser(bmh_jaccard(shared, s->total, total), 1);
    return is_worse(s->best.bar, (bmh_neighbor){jaccard, number});
}

static inline double in_columns(const search *s, uint16_t sum) {
    return lesser(s->least + s->unit * sum, s->most);
}

static void search_strip(search *s, size_t strip) {
    const bmh_element_index *index = s->index;
    size_t first = strip * BMH_STRIP;
    if (first >= index->place_count) return;
    size_t count = smaller_size(BMH_STRIP, index->place_count - first);
    const double *listed = s->listed + first, *totals = index->totals + first;
    const uint16_t *sums = s->sums + first % BMH_SLAB;
    double needed = safe_bar(s) * (s->total + totals[0]) / (1 + safe_bar(s)), bounds[BMH_STRIP];
    for (size_t i = 0; i < BMH_STRIP; i++) bounds[i] = listed[i] + in_columns(s, sums[i]);
    for (size_t i = 0; i < count; i++) {
        if (bounds[i] < needed) continue;
        bmh_neighbor found = {.number = index->numbers[first + i]};
        if (found.number == s->number ||
            !may_improve(s, listed[i], in_columns(s, sums[i]), totals[i], found.number))
            continue;
        bmh_bag other = bmh_bag_at(s->indexed, (size_t)(found.number - index->first));
        found.jaccard = bmh_jaccard(bmh_shared_weight(s->bag, other), s->total, totals[i]);
        offer(&s->best, found);
    }
}

/* Rounds the query's weights as the slab does. Returns how many columns have to be added. */
static size_t meet_slab(search *s, size_t slab) {
    const bmh_element_index *index = s->index;
    double least = 0, most = 0, scale = 1 / index->units[slab];
    size_t count = 0;
    for (size_t i = 0; i < s->column_count; i++) {
        size_t at = slab * index->column_count + s->in_columns[i].column;
        double weight = lesser(s->in_columns[i].weight, index->highest[at]);
        double sure = lesser(weight, index->lowest[at]), steps = (weight - sure) * scale;
        least += sure;
        most += weight;
        int own = (int)steps;
        own += own < steps;
        s->columns[count] = (bmh_column){index->cells + at * BMH_SLAB, (uint16_t)own};
        count += own > 0;
    }
    s->least = least, s->most = most, s->unit = index->units[slab];
    return count;
}

static void search_slab(search *s, size_t slab) {
    size_t first = slab * STRIPS, count = meet_slab(s, slab), open = 0, likeliest = 0;
    const double *listed = s->listed_peaks + first, *totals = s->index->least_totals + first;
    const int64_t *numbers = s->index->least_numbers + first;
    while (!may_improve(s, listed[open], s->most, totals[open], numbers[open]))
        if (++open == STRIPS) return;
    bmh_active->add_columns(s->columns, count, s->sums, s->peaks);

    double columns[STRIPS], margins[STRIPS], widest = 0, bar = safe_bar(s);
    for (size_t i = 0; i < STRIPS; i++) {
        columns[i] = in_columns(s, s->peaks[i]);
        margins[i] = (listed[i] + columns[i]) * (1 + bar) - bar * (s->total + totals[i]);
    }
    for (size_t i = 0; i < STRIPS; i++) widest = greater(widest, margins[i]);
    if (widest == 0) return;
    /* Search the likeliest strip first, or a series of ever nearer bags would all be scored. */
    while (margins[likeliest] < widest) likeliest++;
    for (size_t step = 0; step < STRIPS; step++) {
        size_t i = step ^ likeliest;
        if (margins[i] > 0 && may_improve(s, listed[i], columns[i], totals[i], numbers[i]))
            search_strip(s, first + i);
    }
}

/* Searches outwards from the query's own total, while the ratio of the totals can reach the bar. */
static void search_slabs(search *s, size_t slabs) {
    const double *totals = s->index->least_totals;
    size_t own = 0;
    while (own + 1 < slabs && totals[(own + 1) * STRIPS] < s->total) own++;
    for (size_t slab = own; slab < slabs && may_reach(s, s->total, totals[slab * STRIPS]); slab++)
        search_slab(s, slab);
    for (size_t slab = own; slab > 0 && may_reach(s, totals[slab * STRIPS], 0); slab--)
        search_slab(s, slab - 1);
}

bmh_status bmh_find_nearest(const bmh_element_index *index, const bmh_bags *indexed,
                            const bmh_queries *queries, const bmh_bags *asking,
                            bmh_nearest *nearest) {
    if (!index->element_count || !queries->element_count || !nearest->top) return BMH_OK;
    size_t slabs = (index->place_count + BMH_SLAB - 1) / BMH_SLAB, places = slabs * BMH_SLAB;
    search s = {
        .index = index,
        .indexed = indexed,
        .elements = malloc(queries->element_count * sizeof *s.elements),
        .in_columns = malloc((index->column_count + 1) * sizeof *s.in_columns),
        .in_lists = malloc(queries->element_count * sizeof *s.in_lists),
        .listed = calloc(places, sizeof *s.listed),
        .listed_peaks = calloc(slabs * STRIPS, sizeof *s.listed_peaks),
        .columns = malloc((index->column_count + 1) * sizeof *s.columns),
    };
    bool ready =
        s.elements && s.in_columns && s.in_lists && s.listed && s.listed_peaks && s.columns;
    if (ready) match_elements(&s, queries);
    for (size_t query = 0; ready && query < asking->count; query++) {
        s.bag = bmh_bag_at(asking, query);
        s.best = heap_of(nearest, query);
        bool has_copies = !is_worse(s.best.bar, (bmh_neighbor){1, index->first});
        if (has_copies || !find_terms(&s, queries->codes + asking->offsets[query])) continue;
        s.total = queries->totals[query];
        s.number = queries->numbers[query];
        size_t entries = add_lists(&s);
        search_slabs(&s, slabs);
        clear_lists(&s, entries, places);
        nearest->counts[query] = (int64_t)s.best.count;
    }
    free(s.elements), free(s.in_columns), free(s.in_lists);
    free(s.listed), free(s.listed_peaks), free(s.columns);
    return ready ? BMH_OK : BMH_NO_MEMORY;
}
