/* The resumable BagMinHash 1 state, in which a repeated element keeps its largest weight.
 *
 * The bag's signature is the minimum of the tree's signature and the points of the retained
 * processes. Randomness is counter-based, so a retained process is just an id and a weight. They
 * are kept by id, which folds repeats, rather than by point: h_max falls only in a drain or a
 * merge, and one sweep then evicts those beyond it. */
#ifndef BMH_STATE_H
#define BMH_STATE_H

#include "maxtree.h"
#include "table.h"

typedef struct {
    bmh_params params;
    bmh_maxtree tree;
    bmh_table retained; /* values are weights */
    size_t drained;     /* this many retained processes have had their points applied */
    bool whole;         /* the retained processes alone give the signature */
} bmh_state;

bmh_state bmh_state_new(const bmh_params *params);
void bmh_state_free(bmh_state *state);
/* `weight` is what the `weigh` kernel said of the weights, which must be valid. `signature` is one
 * to merge, or NULL. False, with nothing applied, if memory is short; likewise below. */
bool bmh_state_update(bmh_state *state, const uint64_t *ids, const double *weights, size_t n,
                      double weight, const double *signature);
/* Makes the tree's signature the bag's. */
bool bmh_state_drain(bmh_state *state);
/* Up to this many retained processes take no more room than a signature. */
static inline size_t bmh_state_small_bag(const bmh_state *state) { return state->params.size / 2; }

#endif
