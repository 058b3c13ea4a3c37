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
    {name, weigh, screen, expand, largest, text_ids, checksum_piece, scan_pieces, count_matches}
