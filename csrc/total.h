/* An exact sum of weights, so that neither order nor sharding changes a bit of it.
 *
 * It is a 320-bit integer in units of 2^-178, the last bit of a double as small as 2^-126. */
#ifndef BMH_TOTAL_H
#define BMH_TOTAL_H

#include "bmh.h"

#define BMH_TOTAL_WORDS 5
#define BMH_TOTAL_PARTS 6

typedef struct {
    uint64_t words[BMH_TOTAL_WORDS]; /* lowest first */
} bmh_total;

/* False, with the total spoilt, if it passes the largest float32. A weight under 2^64 is far below
 * float32's step there and is absorbed instead, so callers may buffer such weights unchecked. */
bool bmh_total_add(bmh_total *total, double weight);
/* The total rounded down to a double. */
double bmh_total_value(const bmh_total *total);
/* Writes the total as doubles, each the remainder rounded down, and returns how many: never more
 * than BMH_TOTAL_PARTS, nor than the number of weights that were added. */
size_t bmh_total_parts(bmh_total total, double *parts);

#endif
