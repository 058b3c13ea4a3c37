/* Included once by each back end, after it has defined its lanes. */
#include "lanes.h"

#include "random.h"
#include "weights.h"

#include "screen.h"

#include "octaves.h"

#include "blocks.h"
#include "match.h"
#include "overlap.h"
#include "query.h"
#include "slabs.h"
#include "text.h"

#define KERNELS(name) \
    {name, weigh, screen, earliest_points, expand, largest, \
     text_ids, copy_piece, count_unequal, keep_close, \
     count_matches, round_weights, shared_weight, \
     unpack_entries, filter_entries, \
     add_columns, reaching_places}
