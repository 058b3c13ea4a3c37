/* The exact top-k join: each query's nearest bags, found through an inverted index.
 *
 * The index sorts its bags by total weight, and a bag's position in that order is its "place". The
 * places are split into slabs, and each slab into strips. A rare element has a posting list of the
 * places that hold it. A popular one has a dense column of weights, rounded up to 16 bits. Adding up
 * a query's lists and columns gives an upper bound on the weight that it shares with each bag. Only
 * the bags that might beat its nearest so far are then scored. */
#ifndef BMH_NEIGHBORS_H
#define BMH_NEIGHBORS_H

#include "bmh_scores.h"

/* cffi: begin */
#define BMH_SLAB 512
#define BMH_STRIP 32

typedef struct {
    int64_t first; /* the number of the bag in row 0 */
    size_t element_count, column_count, place_count;
    /* By element. */
    const uint64_t *elements; /* ascending */
    const int32_t *columns;   /* -1 if it has a list */
    const int64_t *starts;    /* of its list, and one more for the end of the last */
    /* The lists, end to end. */
    const uint32_t *places;
    const double *weights;
    /* By slab and column. A weight is at most lowest + unit * cell, and no bag's cells add up to
     * more than 16 bits. Counting from the lowest tells nearly equal bags apart. */
    const double *lowest, *highest;
    const uint16_t *cells; /* BMH_SLAB for each */
    const double *units;   /* by slab: powers of two, so that counts are not rounded */
    /* By place. */
    const double *totals;
    const int64_t *numbers;
    /* By strip. */
    const double *least_totals;
    const int64_t *least_numbers;
} bmh_element_index;

/* Entry i of the queries' bags has the element elements[codes[i]]. */
typedef struct {
    size_t element_count;
    const uint64_t *elements; /* ascending */
    const int64_t *codes;
    const double *totals;
    const int64_t *numbers; /* a query is no neighbour of the bag with its own number */
} bmh_queries;

typedef struct {
    double jaccard;
    int64_t number;
} bmh_neighbor;

/* For each query, a heap with room for `top` neighbours, the worst first. */
typedef struct {
    size_t top;
    double threshold;
    int64_t *counts;
    bmh_neighbor *heaps;
} bmh_nearest;

/* Adds to `nearest` the indexed bags that beat those in it. In a tie, the lower number wins. */
bmh_status bmh_find_nearest(const bmh_element_index *index, const bmh_bags *indexed,
                            const bmh_queries *queries, const bmh_bags *asking,
                            bmh_nearest *nearest);
/* cffi: end */

/* A column of a slab, and the query's own cell for it. */
typedef struct {
    const uint16_t *cells;
    uint16_t own;
} bmh_column;

#endif
