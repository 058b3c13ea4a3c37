#include "maxtree.h"

#include <math.h>
#include <stdlib.h>

#include "kernels.h"

#define LEAF_RUN 128

static size_t leaf_count(const bmh_maxtree *tree) { return (tree->size + LEAF_RUN - 1) / LEAF_RUN; }

static size_t value_count(const bmh_maxtree *tree) {
    return tree->size + BMH_MAX_LANES + 2 * leaf_count(tree);
}

bool bmh_maxtree_reserve(bmh_maxtree *tree) {
    if (tree->signature) return true;
    tree->signature = malloc(value_count(tree) * sizeof(double));
    if (!tree->signature) return false;
    tree->nodes = tree->signature + tree->size + BMH_MAX_LANES;
    for (size_t i = 0; i < value_count(tree); i++) tree->signature[i] = INFINITY;
    return true;
}

void bmh_maxtree_free(bmh_maxtree *tree) {
    free(tree->signature);
    tree->signature = tree->nodes = NULL;
}

size_t bmh_maxtree_bytes(const bmh_maxtree *tree) {
    return tree->signature ? value_count(tree) * sizeof(double) : 0;
}

static double repair(bmh_maxtree *tree, size_t node) {
    double *nodes = tree->nodes;
    if (node >= leaf_count(tree)) {
        size_t start = (node - leaf_count(tree)) * LEAF_RUN;
        size_t n = smaller_size(LEAF_RUN, tree->size - start);
        return nodes[node] = bmh_active->largest(tree->signature + start, n);
    }
    size_t higher = 2 * node + (nodes[2 * node + 1] > nodes[2 * node]);
    double best = repair(tree, higher);
    if (nodes[higher ^ 1] > best) best = fmax(best, repair(tree, higher ^ 1));
    return nodes[node] = best;
}

double bmh_maxtree_repair(bmh_maxtree *tree) { return repair(tree, 1); }

double bmh_maxtree_h_max(const bmh_maxtree *tree) {
    return tree->signature ? tree->nodes[1] : INFINITY;
}
