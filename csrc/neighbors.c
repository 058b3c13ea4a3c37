/* Takes a batch of queries through the slabs of the index that bmh_neighbors.h describes. */
#include <stdlib.h>

#include "slab_search.h"

/* Scoring a bag costs about as much as adding this many list entries, and more for each element. */
#define ENTRIES_PER_SCORE 150
#define ENTRIES_PER_SCORED_ELEMENT 3
/* Using a column costs about as much as one list entry for this many places. */
#define PLACES_PER_ENTRY 16

/* Unused room for the queries' terms, and room for the slots of one query's elements. */
typedef struct {
    list_term *upwards, *downwards;
    column_term *columns;
    size_t *slots;
} term_room;

static inline size_t own_slab(const query *q) { return q->strip / BMH_STRIPS; }

static inline bool is_stopped(const bmh_nearest *nearest) {
    return __atomic_load_n(nearest->stopped, __ATOMIC_RELAXED);
}

/* Beginning a query */

/* Finds the slot of each of the query's elements. */
static void look_up_elements(const bmh_element_index *index, const query *q, size_t *slots) {
    const uint64_t *ids = q->bag.ids;
    size_t n = q->bag.n;
    double share_below = (double)own_slab(q) / (double)slab_count(index);
    for (size_t i = 0; i < n && i < LOOKAHEAD; i++) prefetch_slot(&index->table, ids[i]);
    for (size_t i = 0; i < n; i++) {
        if (i + LOOKAHEAD < n) prefetch_slot(&index->table, ids[i + LOOKAHEAD]);
        slots[i] = find_slot(&index->table, ids[i]);
        bmh_posting_list list = index->table.slots[slots[i]];
        if (!list.length) continue;
        __builtin_prefetch(index->parts + list.start + (uint32_t)(list.length * share_below));
        if (index->column_count) __builtin_prefetch(index->columns + slots[i]);
    }
}

/* Whether the query should use columns. They save adding its popular lists, but unless their cells
 * are exact, each of the `kept` bags that are expected to enter its heap must then be scored. */
static bool columns_pay(const bmh_element_index *index, const query *q, const size_t *slots,
                        size_t kept) {
    size_t saved = 0, column_cost = index->bags.count / PLACES_PER_ENTRY;
    for (size_t i = 0; index->column_count && i < q->bag.n; i++) {
        int column = index->columns[slots[i]];
        size_t entries = column < 0 ? 0 : (size_t)index->column_entries[column];
        saved += entries - smaller_size(entries, column_cost);
    }
    size_t scores = has_exact_cells(index, q, own_slab(q)) ? 0 : kept;
    return saved > scores * (ENTRIES_PER_SCORE + q->bag.n * ENTRIES_PER_SCORED_ELEMENT);
}

/* Returns the position of a list's first part in this slab or a later one, or else of its end. */
static int32_t part_position(const bmh_list_part *parts, bmh_posting_list list, size_t slab) {
    size_t at = list.start;
    for (size_t left = list.length; left > 1; left -= left / 2)
        at += parts[at + left / 2].slab < slab ? left / 2 : 0;
    return (int32_t)(at + (parts[at].slab < slab));
}

/* Makes the query's terms in `room`, with each list split at its own slab. */
static void make_terms(const bmh_element_index *index, query *q, bool use_columns, term_room *room) {
    const bmh_list_part *parts = index->parts;
    list_term *up = room->upwards, *down = room->downwards;
    column_term *columns = room->columns;
    for (size_t i = 0; i < q->bag.n; i++) {
        size_t slot = room->slots[i];
        bmh_posting_list list = index->table.slots[slot];
        double weight = q->bag.weights[i];
        if (!list.length) continue;
        if (use_columns && index->columns[slot] >= 0) {
            *columns++ = (column_term){(size_t)index->columns[slot], weight};
            continue;
        }
        int32_t start = (int32_t)list.start, end = (int32_t)(list.start + list.length);
        int32_t split = part_position(parts, list, own_slab(q));
        if (split < end) *up++ = (list_term){split, end, parts[split], weight};
        if (split > start) *down++ = (list_term){split - 1, start - 1, parts[split - 1], weight};
    }
    q->upwards = (list_terms){room->upwards, (size_t)(up - room->upwards)};
    q->downwards = (list_terms){room->downwards, (size_t)(down - room->downwards)};
    q->columns = room->columns, q->column_count = (size_t)(columns - room->columns);
}

/* Makes each query's terms and searches its own slab, which gives it a bar for the others. */
static void begin_queries(search *s, query *queries, size_t count, term_room room,
                          const bmh_nearest *nearest) {
    size_t still_to_keep = 0, other_slabs = slab_count(s->index) - 1;
    for (size_t i = 0; i < count && !is_stopped(nearest); i++) {
        query *q = queries + i;
        size_t before = q->best.count, mean_kept = (s->kept + still_to_keep) / (i + 1);
        note_bar(q);
        q->whole = are_whole(q->bag.weights, q->bag.n);
        look_up_elements(s->index, q, room.slots);
        make_terms(s->index, q, columns_pay(s->index, q, room.slots, mean_kept), &room);
        search_slab(s, q, UP, own_slab(q), q->strip % BMH_STRIPS);
        /* The lists that ended in that slab have been dropped, and take no room. */
        room.upwards += q->upwards.count;
        room.downwards += q->downwards.count;
        room.columns += q->column_count;
        /* While its heap has room, a query keeps about as many bags from each other slab. */
        still_to_keep +=
            smaller_size((q->best.count - before) * other_slabs, q->best.room - q->best.count);
    }
}

/* The other slabs */

/* Fetches what a query will read first in the slab. */
INLINE void prefetch_query(const bmh_element_index *index, query *q, direction step, size_t slab) {
    const list_terms *lists = lists_of(q, step);
    for (size_t i = 0; i < lists->count && i < LOOKAHEAD; i++) {
        const list_term *list = lists->terms + i;
        size_t start = list->part.slab == slab ? list->part.start : 0;
        __builtin_prefetch(index->parts + list->at);
        __builtin_prefetch(index->places + start);
        __builtin_prefetch(index->weights + start);
    }
}

/* Takes the queries through the slabs above or below their own, for as long as the ratio of the
 * totals can reach their bars. All search a slab in turn, so that it stays in the cache. */
INLINE void sweep(search *s, query *queries, size_t count, direction step,
                  const bmh_nearest *nearest) {
    size_t slabs = slab_count(s->index), passed = 0; /* the queries whose own slab lies behind */
    for (size_t distance = 1; distance < slabs; distance++) {
        size_t slab = step == UP ? distance : slabs - 1 - distance, first = slab * BMH_SLAB;
        double total = s->index->totals[step == UP ? first : first + BMH_SLAB - 1];
        while (passed < count && (step == UP ? own_slab(queries + passed) < slab
                                             : own_slab(queries + count - 1 - passed) > slab))
            passed++;
        query *q = step == UP ? queries : queries + count - passed;
        for (query *end = q + passed; q < end && !is_stopped(nearest); q++) {
            if (q + 1 < end) prefetch_query(s->index, q + 1, step, slab);
            list_terms *lists = lists_of(q, step);
            if (!may_reach(q, total, total))
                lists->count = 0; /* nothing more to prefetch */
            else if (lists->count || q->column_count)
                search_slab(s, q, step, slab, step == UP ? 0 : BMH_STRIPS - 1);
        }
    }
}

/* The whole batch */

/* Returns the last strip that begins below this total, or else the first. */
static size_t strip_of(const bmh_element_index *index, double total) {
    size_t strip = 0;
    for (size_t left = (index->bags.count - 1) / BMH_STRIP + 1; left > 1; left -= left / 2)
        strip += index->totals[(strip + left / 2) * BMH_STRIP] < total ? left / 2 : 0;
    return strip;
}

static int by_strip(const void *a, const void *b) {
    size_t x = ((const query *)a)->strip, y = ((const query *)b)->strip;
    return (x > y) - (x < y);
}

/* Lists the queries that the index may improve, in the order of their totals. Returns how many. */
static size_t list_queries(const bmh_element_index *index, const bmh_queries *batch,
                           const bmh_nearest *nearest, query *queries) {
    size_t count = 0;
    for (size_t row = 0; row < batch->count; row++) {
        query q = {.row = row, .best = heap_of(nearest, row), .number = batch->numbers[row]};
        bool has_copies = !is_worse(q.best.bar, (bmh_neighbor){1, index->first});
        if (has_copies || batch->places[row] < 0) continue;
        q.bag = bmh_bag_at(&batch->source->bags, (size_t)batch->places[row]);
        q.total = batch->source->totals[batch->places[row]];
        q.strip = strip_of(index, q.total);
        queries[count++] = q;
    }
    qsort(queries, count, sizeof *queries, by_strip);
    return count;
}

bmh_status bmh_find_nearest(const bmh_element_index *index, const bmh_queries *batch,
                            bmh_nearest *nearest) {
    if (!index->bags.count || !nearest->top || !batch->count) return BMH_OK;
    query *queries = malloc(batch->count * sizeof *queries);
    if (!queries) return BMH_NO_MEMORY;
    size_t count = list_queries(index, batch, nearest, queries), terms = 1;
    for (size_t i = 0; i < count; i++) terms += queries[i].bag.n;
    list_term *lists = malloc(2 * terms * sizeof *lists);
    column_term *columns = malloc(terms * sizeof *columns);
    size_t *slots = malloc(terms * sizeof *slots);
    search s = {.index = index, .columns = malloc((index->column_count + 1) * sizeof *s.columns)};
    bool ready = lists && columns && slots && s.columns;
    if (ready) {
        begin_queries(&s, queries, count, (term_room){lists, lists + terms, columns, slots}, nearest);
        sweep(&s, queries, count, UP, nearest);
        sweep(&s, queries, count, DOWN, nearest);
        for (query *q = queries; q < queries + count; q++)
            nearest->counts[q->row] = (int64_t)q->best.count;
    }
    free(queries), free(lists), free(columns), free(slots), free(s.columns);
    return ready ? BMH_OK : BMH_NO_MEMORY;
}

void bmh_sort_nearest(bmh_nearest *nearest, size_t count, int64_t *numbers, double *jaccards) {
    for (size_t row = 0; row < count; row++) {
        neighbor_heap heap = heap_of(nearest, row);
        for (size_t left = heap.count; left--;) {
            numbers[left] = heap.items[0].number;
            jaccards[left] = heap.items[0].jaccard;
            replace_worst(heap.items, left, heap.items[left]);
        }
        numbers += heap.count, jaccards += heap.count;
    }
}
