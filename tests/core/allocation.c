/* Makes each allocation of a run fail in turn. A call that reports the failure must have changed
 * nothing, and one that copes without the memory must give the usual result. */
#undef malloc
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bmh.h"

#define SIZE 64
#define EVENTS 6000

static long until_failure = -1, failures_reported;
static uint64_t ids[EVENTS];
static double weights[EVENTS];

void *failing_malloc(size_t bytes) { return until_failure-- == 0 ? NULL : malloc(bytes); }

static void require(bool condition, const char *what) {
    if (condition) return;
    printf("%s\n", what);
    exit(1);
}

static void read_signature(bmh_sketch *sketch, double *signature) {
    while (bmh_sketch_signature(sketch, signature) != BMH_OK) failures_reported++;
}

/* Batches that are retained, that overflow the cap, that are distinct, and that repeat. */
static const size_t ends[] = {5, 40, 700, 2500, EVENTS};

/* Feeds the first `batches`, and stops after one that fails. Returns how many were applied. */
static size_t feed(bmh_sketch *sketch, size_t batches) {
    for (size_t batch = 0, start = 0; batch < batches; start = ends[batch++]) {
        bmh_status status =
            bmh_sketch_update(sketch, ids + start, weights + start, ends[batch] - start, NULL);
        require(status == BMH_OK || status == BMH_NO_MEMORY, "an unexpected status");
        if (status != BMH_OK) return failures_reported++, batch;
    }
    return batches;
}

/* False once the run has fewer allocations than `failing`. */
static bool run(bool sums, long failing) {
    bmh_params params = {.size = SIZE, .sums = sums, .smallest = 0x1p-126, .largest = 0x1p127};
    double found[SIZE], expected[SIZE];
    bmh_sketch *twin = bmh_sketch_new(&params), *sketch;
    until_failure = failing;
    while (!(sketch = bmh_sketch_new(&params))) failures_reported++;
    size_t applied = feed(sketch, sizeof ends / sizeof *ends);
    read_signature(sketch, found);
    bool failed = until_failure < 0;
    until_failure = -1;

    feed(twin, applied);
    read_signature(twin, expected);
    require(!memcmp(found, expected, sizeof found), "a batch was half applied");
    /* Totals that had changed unseen would show now. */
    feed(sketch, sizeof ends / sizeof *ends);
    feed(twin, sizeof ends / sizeof *ends);
    read_signature(sketch, found);
    read_signature(twin, expected);
    require(!memcmp(found, expected, sizeof found), "the sketch did not recover");
    bmh_sketch_free(sketch);
    bmh_sketch_free(twin);
    return failed;
}

int main(void) {
    for (size_t i = 0; i < EVENTS; i++) {
        ids[i] = i < 2500 ? i : i / 2;
        weights[i] = (double)(1 + i % 13);
    }
    for (int sums = 0; sums < 2; sums++)
        for (long failing = 0; run(sums, failing);) failing++;
    printf("%ld\n", failures_reported);
}
