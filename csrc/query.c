#include <stdlib.h>
#include <string.h>

#include "kernels.h"
#include "linear_hashing.h"

#define GOLDEN UINT64_C(0x9E3779B97F4A7C15)
/* The order of n terms changes their sum by a factor of at most about 1 + n * 2^-53. This margin
 * covers that for more terms than fit in memory. */
#define ROUNDING_MARGIN 1.0001

/* Returns the cell that holds the id, or else the free cell where it belongs. */
static uint32_t *cell_for(const bmh_query *query, uint64_t id) {
    size_t cell = (size_t)(id * GOLDEN >> (64 - query->bits)), mask = ((size_t)1 << query->bits) - 1;
    while (query->cells[cell] && query->ids[query->cells[cell] - 1] != id) cell = (cell + 1) & mask;
    return query->cells + cell;
}

void bmh_index_query(bmh_query *query) {
    for (size_t i = 0; i < query->count; i++) {
        uint64_t bit = query->ids[i] * GOLDEN >> (64 - query->bits - BMH_FILTER_EXTRA_BITS);
        query->filter[bit / 8] |= (uint8_t)(1 << bit % 8);
        *cell_for(query, query->ids[i]) = (uint32_t)i + 1;
    }
}

/* Containment needs no key's total. So of a key with far more buckets than the query has ids, only
 * the buckets of those ids are read. */
static bool is_read_in_part(const bmh_query *query, int64_t buckets) {
    return query->by_containment && (size_t)buckets > 2 * query->count;
}

static int compare_numbers(const void *a, const void *b) {
    return (*(const int64_t *)a > *(const int64_t *)b) - (*(const int64_t *)a < *(const int64_t *)b);
}

/* Lists in order the buckets to read of a key that has this many, and returns their count. */
static size_t list_buckets(const bmh_query *query, int64_t buckets, int64_t *to) {
    if (!is_read_in_part(query, buckets)) {
        for (int64_t bucket = 0; bucket < buckets; bucket++) to[bucket] = bucket;
        return (size_t)buckets;
    }
    for (size_t i = 0; i < query->count; i++) to[i] = bucket_of(hash_of(query->ids[i]), buckets);
    qsort(to, query->count, sizeof *to, compare_numbers);
    size_t distinct = 0;
    for (size_t i = 0; i < query->count; i++)
        if (!distinct || to[i] != to[distinct - 1]) to[distinct++] = to[i];
    return distinct;
}

size_t bmh_plan_run(const bmh_query *query, bmh_stored_bags *bags, size_t most) {
    size_t count = 0, key = bags->first = bags->stop;
    for (; key < bags->in_records.count; key++) {
        int64_t buckets = bags->buckets[key];
        size_t room = is_read_in_part(query, buckets) ? query->count : (size_t)buckets;
        if (count && count + room > most) break;
        bags->starts[key] = (int64_t)count;
        for (size_t end = count + list_buckets(query, buckets, bags->numbers + count); count < end;)
            bags->numbers[count++] |= (int64_t)((uint64_t)bags->slots[key] << 32);
    }
    bags->starts[bags->stop = key] = (int64_t)count;
    return count;
}

/* One key's entries: those of its record, and then those of its buckets. */
typedef struct {
    bmh_bag in_record;
    const uint8_t *in_buckets;
    size_t n;
} stored_bag;

/* Working memory for one bag: its entries, and those of them that pass the query's filter. */
typedef struct {
    uint64_t *ids, *kept_ids;
    double *weights, *kept_weights;
} columns;

/* Copies the bag's entries to the columns. Returns false if a weight is out of range. */
static bool unpack(stored_bag bag, columns to) {
    size_t first = bag.in_record.n;
    memcpy(to.ids, bag.in_record.ids, first * sizeof *to.ids);
    memcpy(to.weights, bag.in_record.weights, first * sizeof *to.weights);
    return bmh_active->unpack_entries(bag.in_buckets, bag.n - first, to.ids + first,
                                      to.weights + first);
}

static double score_of(const bmh_query *query, double shared, double total) {
    if (query->by_containment) return shared > 0 ? shared / query->total : 0;
    return bmh_jaccard(shared, query->total, total);
}

/* Scores n unpacked entries without sorting them. Those of one id are adjacent in a store. */
static double approximate_score(const bmh_query *query, columns bag, size_t n) {
    bmh_round_to_grid(query->params, bag.weights, n);
    bag.ids[-1] = ~bag.ids[0];
    double total, shared = 0;
    size_t kept = bmh_active->filter_entries(query, bag.ids, bag.weights, n, bag.kept_ids,
                                             bag.kept_weights, &total);
    for (size_t i = 0; i < kept; i++) {
        uint32_t found = *cell_for(query, bag.kept_ids[i]);
        double ours = found ? query->weights[found - 1] : 0;
        shared += ours < bag.kept_weights[i] ? ours : bag.kept_weights[i];
    }
    return score_of(query, shared, total);
}

/* Finalizes a bag and scores it as bmh_scores.h specifies. Its weights have been checked. */
static bmh_status exact_score(const bmh_query *query, stored_bag bag,
                              columns work, double *score) {
    unpack(bag, work);
    int64_t offsets[] = {0, (int64_t)bag.n};
    bmh_bags sorted = {1, offsets, work.ids, work.weights};
    /* The entries of a record are stored in order. */
    bmh_status status = bag.n > bag.in_record.n ? bmh_bags_reduce(&sorted, query->params->sums) : BMH_OK;
    if (status != BMH_OK) return status;
    double total;
    if (!bmh_bags_settle(&sorted, query->params, &total)) return BMH_BAD_WEIGHT;
    bmh_bag ours = {query->ids, query->weights, query->count};
    *score = score_of(query, bmh_shared_weight(ours, bmh_bag_at(&sorted, 0)), total);
    return BMH_OK;
}

static bmh_status score_bag(const bmh_query *query, stored_bag bag,
                            double cutoff, columns work, double *score) {
    *score = 0;
    if (!unpack(bag, work)) return BMH_BAD_WEIGHT;
    double approximate = approximate_score(query, work, bag.n);
    if (approximate == 0 || approximate * ROUNDING_MARGIN < cutoff) return BMH_OK;
    return exact_score(query, bag, work, score);
}

static stored_bag stored_bag_at(const bmh_stored_bags *bags, const uint8_t *data,
                                const int64_t *offsets, size_t key) {
    bmh_bag in_record = bmh_bag_at(&bags->in_records, key);
    int64_t start = offsets[bags->starts[key]], end = offsets[bags->starts[key + 1]];
    return (stored_bag){in_record, data + start, in_record.n + (size_t)(end - start) / BMH_ENTRY_BYTES};
}

bmh_scoring_status bmh_score_run(const bmh_query *query, const bmh_stored_bags *bags,
                                 const uint8_t *data, const int64_t *offsets, double cutoff,
                                 double *scores) {
    for (int64_t bucket = 0; bucket <= bags->starts[bags->stop]; bucket++)
        if (offsets[bucket] % BMH_ENTRY_BYTES) return BMH_ENTRY_CUT_OFF;
    size_t longest = 0;
    for (size_t key = bags->first; key < bags->stop; key++) {
        stored_bag bag = stored_bag_at(bags, data, offsets, key);
        bool is_whole = bags->buckets[key] && !is_read_in_part(query, bags->buckets[key]);
        if (is_whole && bag.n != (size_t)bags->bucketed[key]) return BMH_WRONG_ENTRY_COUNT;
        if (bag.n > longest) longest = bag.n;
    }
    /* The kernel reads one id before a bag's first, and whole vectors past its last. */
    size_t room = longest + 1 + BMH_MAX_LANES;
    uint64_t *ids = calloc(2 * room, sizeof *ids);
    double *weights = calloc(2 * room, sizeof *weights);
    bmh_status status = ids && weights ? BMH_OK : BMH_NO_MEMORY;
    for (size_t key = bags->first; key < bags->stop && status == BMH_OK; key++) {
        columns work = {ids + 1, ids + room, weights, weights + room};
        status = score_bag(query, stored_bag_at(bags, data, offsets, key), cutoff, work, scores + key);
    }
    free(ids);
    free(weights);
    if (status == BMH_NO_MEMORY) return BMH_SCORING_NO_MEMORY;
    return status == BMH_OK ? BMH_SCORED : BMH_BAD_ENTRIES;
}
