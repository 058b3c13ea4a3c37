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

/* Sets scores[i] to the exact score of bag i, or to 0 if that is certainly below the cutoff. The bag
 * has the entries of bag i of `in_records`, and the stored entries (docs/formats.md) from number
 * offsets[i] up to offsets[i + 1] of `in_buckets`. They are not trusted: an error other than
 * BMH_NO_MEMORY means that they are out of range or out of order. */
bmh_status bmh_score_stored_bags(const bmh_query *query, const bmh_params *params,
                                 const bmh_bags *in_records, const uint8_t *in_buckets,
                                 const int64_t *offsets, double cutoff, double *scores);
/* cffi: end */

#endif
