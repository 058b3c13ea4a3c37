/* Verifies candidate pairs. Fingerprints, a sixteenth of the signatures' bytes, rule out most. */
#include <stdlib.h>
#include <string.h>

#include "bmh_pairs.h"
#include "kernels.h"

/* A call returns after it has read about this many words, so that its caller can be interrupted. */
#define WORDS_PER_CALL 50000000
/* How many members of a group are screened at once. */
#define RUN 64
/* In `seen`: this key equals an earlier one, which does all the joining for both. */
#define COPY UINT32_MAX

typedef struct {
    size_t length, count;
    uint32_t close[RUN];
} run;

/* Takes the next members of a group, and keeps those whose rows are close to a's. */
static void screen_run(const bmh_candidates *c, uint32_t a, const uint32_t *members, run *next,
                       size_t *work) {
    size_t words = bmh_row_words(c->size), n = 0;
    while (n < RUN && members[n] != BMH_GROUP_END) n++;
    next->length = n;
    next->count = bmh_active->keep_close(c->rows, words, a, members, n, c->size - c->fewest_parts,
                                         next->close);
    *work += n * words;
}

static bool are_held(const bmh_candidates *c, uint32_t a, uint32_t b) {
    return c->held[a] && c->held[b];
}

static double score_of(const bmh_candidates *c, uint32_t a, uint32_t b, size_t *work) {
    if (are_held(c, a, b)) {
        bmh_bag ours = bmh_bag_at(&c->bags, a), theirs = bmh_bag_at(&c->bags, b);
        *work += 2 * (ours.n + theirs.n);
        return bmh_jaccard(bmh_shared_weight(ours, theirs), c->totals[a], c->totals[b]);
    }
    size_t size = c->size;
    *work += size;
    return (double)bmh_active->count_matches(c->signatures + a * size, c->signatures + b * size, size) /
           (double)size;
}

static int by_second(const void *left, const void *right) {
    uint32_t a = ((const bmh_pair *)left)->b, b = ((const bmh_pair *)right)->b;
    return (a > b) - (a < b);
}

size_t bmh_find_pairs(const bmh_candidates *c, uint32_t *first, uint32_t *seen, bmh_pair *found,
                      size_t room) {
    size_t used = 0, work = 0;
    for (run next; *first < c->count && used + c->count <= room && work < WORDS_PER_CALL; ++*first) {
        uint32_t a = *first;
        size_t start = used;
        for (int64_t probe = c->offsets[a]; probe < c->offsets[a + 1]; probe++, work++) {
            const uint32_t *members = c->members + c->probes[probe];
            for (; *members != BMH_GROUP_END; members += next.length) {
                screen_run(c, a, members, &next, &work);
                for (uint32_t *b = next.close; b < next.close + next.count; b++) {
                    if (seen[*b] == a + 1) continue;
                    seen[*b] = a + 1;
                    found[used] = (bmh_pair){a, *b, score_of(c, a, *b, &work)};
                    used += found[used].score >= c->threshold;
                }
            }
        }
        qsort(found + start, used - start, sizeof *found, by_second);
    }
    return used;
}

static uint32_t root_of(uint32_t *parent, uint32_t i) {
    for (; parent[i] != i; i = parent[i]) parent[i] = parent[parent[i]];
    return i;
}

/* The first place from `at` on whose member is outside the cluster `root`. The `skip` members after
 * a place are in its own member's cluster, so a large cluster is passed in one step. */
static size_t first_outsider(const uint32_t *members, bmh_clusters *clusters, size_t at, uint32_t root) {
    size_t outsider = at;
    while (members[outsider] != BMH_GROUP_END && root_of(clusters->parent, members[outsider]) == root)
        outsider += clusters->skip[outsider] + 1;
    for (size_t next; at != outsider; at = next) {
        next = at + clusters->skip[at] + 1;
        clusters->skip[at] = (uint32_t)(outsider - at - 1);
    }
    return outsider;
}

/* Whether two keys that score 1 are interchangeable. Rounding also gives 1 to bags that differ by
 * very little. */
static bool are_copies(const bmh_candidates *c, uint32_t a, uint32_t b) {
    if (!are_held(c, a, b)) return c->held[a] == c->held[b];
    bmh_bag ours = bmh_bag_at(&c->bags, a), theirs = bmh_bag_at(&c->bags, b);
    return ours.n == theirs.n && !memcmp(ours.ids, theirs.ids, ours.n * sizeof *ours.ids) &&
           !memcmp(ours.weights, theirs.weights, ours.n * sizeof *ours.weights);
}

static void join_group(const bmh_candidates *c, bmh_clusters *clusters, uint32_t a, size_t at,
                       size_t *work) {
    uint32_t *parent = clusters->parent, *seen = clusters->seen, root = root_of(parent, a);
    for (run next;; at += next.length) {
        at = first_outsider(c->members, clusters, at, root);
        if (c->members[at] == BMH_GROUP_END) return;
        screen_run(c, a, c->members + at, &next, work);
        for (uint32_t *b = next.close; b < next.close + next.count; b++) {
            if (seen[*b] == a + 1 || seen[*b] == COPY) continue;
            uint32_t other = root_of(parent, *b);
            if (other == root) continue;
            double score = score_of(c, a, *b, work);
            seen[*b] = score == 1 && are_copies(c, a, *b) ? COPY : a + 1;
            if (score < c->threshold) continue;
            parent[other > root ? other : root] = other > root ? root : other;
            root = parent[root];
        }
    }
}

void bmh_join_clusters(const bmh_candidates *c, uint32_t *first, bmh_clusters *clusters) {
    for (size_t work = 0; *first < c->count && work < WORDS_PER_CALL; ++*first) {
        if (clusters->seen[*first] == COPY) continue;
        for (int64_t probe = c->offsets[*first]; probe < c->offsets[*first + 1]; probe++, work++)
            join_group(c, clusters, *first, (size_t)c->probes[probe], &work);
    }
}
