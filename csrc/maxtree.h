/* The signature and the max-tree over it, whose root is h_max.
 *
 * Points arrive by the thousand, so the tree is not updated for each as in the paper. Components
 * only fall, hence every stale node is still an upper bound, and one repair after a batch visits
 * just the subtrees that could hold the maximum. A leaf is a run of components. */
#ifndef BMH_MAXTREE_H
#define BMH_MAXTREE_H

#include "bmh.h"

typedef struct {
    double *signature; /* NULL until allocated; ends in the spare entries that `expand` needs */
    double *nodes;     /* node 1 is the root, and node i has the children 2i and 2i + 1 */
    size_t size;
} bmh_maxtree;

/* Allocates an all-infinite signature unless there is one; false if memory is short. */
bool bmh_maxtree_reserve(bmh_maxtree *tree);
void bmh_maxtree_free(bmh_maxtree *tree);
size_t bmh_maxtree_bytes(const bmh_maxtree *tree);
/* Call after lowering components. Returns h_max. */
double bmh_maxtree_repair(bmh_maxtree *tree);
double bmh_maxtree_h_max(const bmh_maxtree *tree);

#endif
