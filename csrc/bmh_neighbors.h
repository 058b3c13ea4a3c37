/* The exact top-k join: each query's nearest bags, found through an inverted index.
 *
 * The index sorts its bags by total weight, and a bag's position in that order is its "place". The
 * places are split into slabs, and each slab into strips. A query searches one slab at a time,
 * outwards from its own total, until the totals differ too much for a bag to be among its nearest.
 *
 * Every element has a posting list of the places that hold it. Adding up a query's lists gives the
 * exact weight that it shares with each bag. A popular element also has a dense column of weights,
 * rounded up to 16 bits, which is much quicker to add than its list. Columns are exact for
 * small whole weights. For others they give an upper bound, and the bags that might beat the nearest
 * so far are then scored one by one. */
#ifndef BMH_NEIGHBORS_H
#define BMH_NEIGHBORS_H

#include "bmh_scores.h"

/* cffi: begin */
#define BMH_SLAB 4096
#define BMH_STRIP 64

/* The entries of a posting list that lie in one slab. */
typedef struct {
    uint32_t start;
    uint16_t length, slab;
} bmh_list_part;

/* An element, and where the parts of its list are. A free slot of the table has a length of 0. */
typedef struct {
    uint64_t id;
    uint32_t start, length;
} bmh_posting_list;

/* A hash table with linear probing. The salt is random, so that no choice of ids makes it slow. */
typedef struct {
    uint64_t salt;
    size_t size;
    bmh_posting_list *slots;
} bmh_element_table;

typedef struct {
    bmh_element_table table;
    bmh_bags bags; /* by place */
    int64_t first; /* no bag has a lower number */
    size_t column_count;
    const int16_t *columns;        /* by slot of the table; -1 for an element with no column */
    const int64_t *column_entries; /* how many entries the list of each column has */
    bmh_list_part *parts;          /* list by list, and then by slab */
    /* The lists' entries. Those of a slab lie together, so that they can stay in the cache. */
    uint16_t *places; /* within the slab */
    double *weights;
    /* By slab and column. A weight is at most lowest + unit * cell, and no bag's cells add up to
     * more than 16 bits. Counting from the lowest tells nearly equal bags apart. */
    double *lowest, *highest;
    uint16_t *cells; /* BMH_SLAB for each */
    double *units;   /* by slab: powers of two, so that counts are not rounded */
    bool *whole;     /* by slab: all weights are whole numbers, which add up exactly in any order */
    /* By place. */
    const double *totals;
    const int64_t *numbers;
    /* The least number in each strip, and in each slab. */
    const int64_t *strip_numbers, *slab_numbers;
} bmh_element_index;

/* Copies the bags in `rows`, one for each bag of `to`, whose offsets must be set. */
void bmh_take_bags(const bmh_bags *from, const int64_t *rows, bmh_bags *to);
/* Counts each id into an empty table, as its `length` for now, and notes the slot of each.
 * Returns how many were counted, which is under `n` if the table has become too full. */
size_t bmh_count_elements(bmh_element_table *table, const uint64_t *ids, size_t n, int64_t *slots);
/* Fills in the lists and the columns. The cells must be zero, and `parts` must have room for as many
 * parts of each element as it has entries, or as there are slabs. `slots` has the slot of each id,
 * with those of the bag at each place beginning at `starts[place]`. */
bmh_status bmh_fill_index(bmh_element_index *index, const int64_t *slots, const int64_t *starts);

/* A batch of queries, which are bags of the same index or of another. */
typedef struct {
    const bmh_element_index *source;
    size_t count;
    const int64_t *places;  /* in the source; -1 for an empty bag */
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
    const uint8_t *stopped; /* another thread sets this to end the search early */
} bmh_nearest;

/* Adds to `nearest` the indexed bags that beat those in it. In a tie, the lower number wins. */
bmh_status bmh_find_nearest(const bmh_element_index *index, const bmh_queries *batch,
                            bmh_nearest *nearest);
/* Writes out the neighbours of `count` queries in turn, each query's best first. This spoils the
 * heaps. */
void bmh_sort_nearest(bmh_nearest *nearest, size_t count, int64_t *numbers, double *jaccards);
/* cffi: end */

/* A set of a slab's strips, or of a strip's places, is the bits of one word. */
#define BMH_STRIPS (BMH_SLAB / BMH_STRIP)
_Static_assert(BMH_STRIPS == 64 && BMH_STRIP <= 64, "the sets must fit 64 bits");

/* A column of a slab, and the query's own cell for it. */
typedef struct {
    const uint16_t *cells;
    uint16_t own;
} bmh_column;

#endif
