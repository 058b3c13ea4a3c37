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

static const char *read_header(const bmh_stored_bags *bags, size_t key, bmh_record_header *header) {
    const int64_t *bounds = bags->record_offsets + key;
    return bmh_read_record_header(bags->records + bounds[0], bounds[1] - bounds[0], header);
}

const char *bmh_check_stored_bags(bmh_stored_bags *bags) {
    for (size_t key = 0; key < bags->count; key++) {
        bmh_record_header header;
        const char *fault = read_header(bags, key, &header);
        if (fault) return fault;
        if (header.buckets > bags->most_buckets) bags->most_buckets = header.buckets;
    }
    return NULL;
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
    for (; key < bags->count; key++) {
        bmh_record_header header;
        read_header(bags, key, &header);
        int64_t buckets = header.buckets;
        size_t room = is_read_in_part(query, buckets) ? query->count : (size_t)buckets;
        if (count && count + room > most) break;
        bags->starts[key] = (int64_t)count;
        for (size_t end = count + list_buckets(query, buckets, bags->numbers + count); count < end;)
            bags->numbers[count++] |= (int64_t)((uint64_t)bags->slots[key] << 32);
    }
    bags->starts[bags->stop = key] = (int64_t)count;
    return count;
}

/* One key's record, and its n stored entries: those of its buckets, or else those of the record. */
typedef struct {
    bmh_record_header header;
    const uint8_t *entries;
    size_t n;
} stored_bag;

/* Working memory for one bag: its entries, and those of them that pass the query's filter. */
typedef struct {
    uint64_t *ids, *kept_ids;
    double *weights, *kept_weights;
} columns;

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
static bmh_status exact_score(const bmh_query *query, stored_bag bag, columns work, double *score) {
    bmh_active->unpack_entries(bag.entries, bag.n, work.ids, work.weights);
    int64_t offsets[] = {0, (int64_t)bag.n};
    bmh_bags sorted = {1, offsets, work.ids, work.weights};
    /* The entries of a record are stored in order. */
    bmh_status status = bag.header.buckets ? bmh_bags_reduce(&sorted, true) : BMH_OK;
    if (status != BMH_OK) return status;
    double total;
    if (!bmh_bags_finalize(&sorted, query->params, &total)) return BMH_BAD_WEIGHT;
    bmh_bag ours = {query->ids, query->weights, query->count};
    *score = score_of(query, bmh_shared_weight(ours, bmh_bag_at(&sorted, 0)), total);
    return BMH_OK;
}

/* Sets the exact score, or 0 if that is certainly below the cutoff. */
static bmh_status score_bag(const bmh_query *query, stored_bag bag, double cutoff, columns work,
                            double *score) {
    *score = 0;
    if (!bmh_active->unpack_entries(bag.entries, bag.n, work.ids, work.weights)) return BMH_BAD_WEIGHT;
    double approximate = approximate_score(query, work, bag.n);
    if (approximate == 0 || approximate * ROUNDING_MARGIN < cutoff) return BMH_OK;
    return exact_score(query, bag, work, score);
}

static stored_bag stored_bag_at(const bmh_stored_bags *bags, const uint8_t *data,
                                const int64_t *offsets, size_t key) {
    stored_bag bag;
    read_header(bags, key, &bag.header);
    int64_t start = offsets[bags->starts[key]], bytes = offsets[bags->starts[key + 1]] - start;
    bag.entries = data + start;
    if (!bag.header.buckets) {
        bytes = bag.header.entry_bytes;
        bag.entries = bags->records + bags->record_offsets[key + 1] - bytes;
    }
    bag.n = (size_t)bytes / BMH_ENTRY_BYTES;
    return bag;
}

static void add_result(bmh_stored_bags *bags, size_t key, int64_t key_bytes, double score) {
    int64_t key_start = bags->record_offsets[key] + BMH_RECORD_HEADER_BYTES;
    bags->scored[bags->scored_count++] =
        (bmh_scored_key){bags->slots[key], key_start, key_start + key_bytes, score};
}

bmh_scoring_status bmh_score_run(const bmh_query *query, bmh_stored_bags *bags, const uint8_t *data,
                                 const int64_t *offsets, double cutoff) {
    for (int64_t bucket = 0; bucket <= bags->starts[bags->stop]; bucket++)
        if (offsets[bucket] % BMH_ENTRY_BYTES) return BMH_ENTRY_CUT_OFF;
    size_t longest = 0;
    for (size_t key = bags->first; key < bags->stop; key++) {
        stored_bag bag = stored_bag_at(bags, data, offsets, key);
        bool is_whole = bag.header.buckets && !is_read_in_part(query, bag.header.buckets);
        if (is_whole && bag.n != (size_t)bag.header.number) return BMH_WRONG_ENTRY_COUNT;
        if (bag.header.kind == BMH_LARGE && !query->params->sums)
            bags->unheld[bags->unheld_count++] = bags->slots[key];
        if (bag.n > longest) longest = bag.n;
    }
    /* The kernel reads one id before a bag's first, and whole vectors past its last. */
    size_t room = longest + 1 + BMH_MAX_LANES;
    uint64_t *ids = calloc(2 * room, sizeof *ids);
    double *weights = calloc(2 * room, sizeof *weights);
    bmh_status status = ids && weights ? BMH_OK : BMH_NO_MEMORY;
    for (size_t key = bags->first; key < bags->stop && status == BMH_OK; key++) {
        columns work = {ids + 1, ids + room, weights, weights + room};
        stored_bag bag = stored_bag_at(bags, data, offsets, key);
        double score;
        status = score_bag(query, bag, cutoff, work, &score);
        if (score > 0 && score >= cutoff) add_result(bags, key, bag.header.key_bytes, score);
    }
    free(ids);
    free(weights);
    if (status == BMH_NO_MEMORY) return BMH_SCORING_NO_MEMORY;
    return status == BMH_OK ? BMH_SCORED : BMH_BAD_ENTRIES;
}
