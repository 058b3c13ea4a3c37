/* Included once by each back end, after it has defined its lanes. */
#include "lanes.h"

#include "random.h"
#include "weights.h"

#include "screen.h"

#include "octaves.h"

#include "blocks.h"
#include "match.h"
#include "text.h"

#define KERNELS(name) \
    {name, weigh, screen, expand, largest, text_ids, copy_piece, count_unequal, count_matches}
