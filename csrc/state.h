/* The resumable BagMinHash 1 state, in which a repeated element keeps its largest weight.
 *
 * The bag's signature is the minimum of the tree's signature and the points of the retained
 * processes. Randomness is counter-based, so a retained process is just an id and a weight. A
 * max-heap orders them by the earliest point that each can have, so that a falling h_max evicts from
 * its top; a table by id folds repeats. */
#ifndef BMH_STATE_H
#define BMH_STATE_H

#include "maxtree.h"
#include "table.h"

typedef struct {
    bmh_params params;
    bmh_maxtree tree;
    bmh_table retained; /* values are weights */
    size_t drained;     /* this many retained processes have had their points applied */
    size_t pushed;      /* this many have entered the heap */
    size_t in_heap;
    bool whole;         /* the table has every element of the bag, for exact scores */
} bmh_state;

bmh_state bmh_state_new(const bmh_params *params);
void bmh_state_free(bmh_state *state);
/* `weight` is what the `weigh` kernel said of the weights, which must be valid. `signature` is one
 * to merge, or NULL. False, with nothing applied, if memory is short; likewise below. */
bool bmh_state_update(bmh_state *state, const uint64_t *ids, const double *weights, size_t n,
                      double weight, const double *signature);
/* Makes the tree's signature the bag's. */
bool bmh_state_drain(bmh_state *state);
/* Pops the processes that h_max has left behind, and counts the rest. They leave the table too,
 * unless it is whole. */
size_t bmh_state_evict(bmh_state *state);
/* Up to this many retained processes take no more room than a signature. */
static inline size_t bmh_state_small_bag(const bmh_state *state) { return state->params.size / 2; }

#endif
