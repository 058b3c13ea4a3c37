/* Scores the bags of a store against one query, straight from their stored entries.
 *
 * An exact score needs its bag sorted by id (see bmh_scores.h), and a large key's entries are not
 * stored in that order. So each bag is first scored in the order that it has, through a hash table
 * of the query. That result is wrong only by rounding, and few bags come close enough to the cutoff
 * to be sorted and scored exactly. */
#ifndef BMH_QUERY_H
#define BMH_QUERY_H

#include "bmh.h"

/* cffi: begin */
/* A query's filter has 2^this bits for each cell of its hash table. */
#define BMH_FILTER_EXTRA_BITS 5

/* A finalized bag with fewer than 2^32 elements, and the means to look its ids up. */
typedef struct {
    const bmh_params *params;
    const uint64_t *ids;
    const double *weights;
    size_t count;
    double total;
    bool by_containment; /* or else by Jaccard similarity */
    /* A hash table of 2^bits cells, which is more than `count`. A cell holds an element's index
     * plus 1, or 0 if it is free. */
    int bits;
    uint32_t *cells;
    /* A bitmap in which the hash of each id is set, and then 8 spare bytes. It rules out most other
     * ids without a branch. */
    uint8_t *filter;
} bmh_query;

/* Fills the query's hash table and filter, which must start as zeros. */
void bmh_index_query(bmh_query *query);

/* A key whose bag reaches the cutoff. Its text is records[key_start .. key_stop). */
typedef struct {
    int64_t slot, key_start, key_stop;
    double score;
} bmh_scored_key;

/* Some keys of a store, which are scored in runs: `bmh_plan_run` lists the buckets of totals that
 * the next keys need, the caller reads those, and `bmh_score_run` scores these keys. No stored byte
 * is trusted. All counters start as 0. */
typedef struct {
    /* The record of slots[i] is records[record_offsets[i] .. record_offsets[i + 1]). */
    size_t count;
    const int64_t *slots, *record_offsets;
    const uint8_t *records;
    /* The results so far, and the slots whose bags are not held. Each has room for all keys. */
    bmh_scored_key *scored;
    int64_t *unheld;
    size_t scored_count, unheld_count;
    /* The current run has the keys from `first` up to `stop`. */
    size_t first, stop;
    /* The run's buckets, by their keys in the table `totals`. Those of key i start at starts[i]. */
    int64_t *numbers, *starts;
    int64_t most_buckets; /* of any one key */
} bmh_stored_bags;

/* Checks the records, before the first run, and sets `most_buckets`. Returns what is wrong with a
 * record, or NULL. */
const char *bmh_check_stored_bags(bmh_stored_bags *bags);

/* Moves on to the next run, and returns how many buckets it has. That is at most `most`, unless one
 * key alone has more. `numbers` needs room for either, and `starts` for one more than the keys. */
size_t bmh_plan_run(const bmh_query *query, bmh_stored_bags *bags, size_t most);

typedef enum {
    BMH_SCORED,
    BMH_SCORING_NO_MEMORY,
    BMH_ENTRY_CUT_OFF,
    BMH_WRONG_ENTRY_COUNT,
    BMH_BAD_ENTRIES, /* out of range or out of order */
} bmh_scoring_status;

/* Adds to the results the run's keys whose exact scores are above 0 and at least the cutoff. Bucket
 * j is data[offsets[j] .. offsets[j + 1]). */
bmh_scoring_status bmh_score_run(const bmh_query *query, bmh_stored_bags *bags, const uint8_t *data,
                                 const int64_t *offsets, double cutoff);
/* cffi: end */

#endif
