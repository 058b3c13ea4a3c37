/* Generates every relevant point up to a limit.
 *
 * Up to a fixed limit the order of points is irrelevant, so the paper's heap gives way to lists in
 * columns, worked a batch at a time with all lanes busy:
 *
 *   elements -> blocks to screen -> blocks to split -> octaves to advance -> signature
 *
 * A step takes at most BATCH entries from the end of its list and then works the next list down to
 * under BATCH, which bounds every list and lets them all live on the stack. Lanes past a list's end
 * compute on stale values and are masked out. */

typedef struct {
    _Alignas(64) uint64_t key[ROOM(2 * BATCH)], block[ROOM(2 * BATCH)];
    double weight[ROOM(2 * BATCH)];
    size_t count;
} block_list;

typedef struct {
    block_list to_screen, to_split;
    octave_list octaves;
    grid steps;
} expansion;

INLINE size_t push_blocks(block_list *list, size_t count, mask lanes, u64s key, u64s block,
                          f64s weight) {
    pack(list->key + count, lanes, key);
    pack(list->block + count, lanes, block);
    pack_floats(list->weight + count, lanes, weight);
    return count + count_of(lanes);
}

/* Gives each of a batch of blocks its first point, and splits it there into its octaves. */
static void split_blocks(expansion *work) {
    block_list *list = &work->to_split;
    octave_list *octaves = &work->octaves;
    size_t start = batch_start(list->count), n = list->count - start, kept = start, found = 0;
    uint64_t *keys = list->key + start, *blocks = list->block + start;
    uint64_t *own_draws = octaves->draws, *place_draws = octaves->draws + BATCH;
    double *own_gaps = octaves->gaps, *lead_gaps = octaves->gaps + BATCH;
    u64s size = all_bits(octaves->size);
    f64s limit = all_floats(octaves->limit);
    store(blocks + n, all_bits(0)); /* stale lanes could be slow subnormals */
    store(list->weight + list->count, all_bits(0));
    FILL_DRAWS(own_draws, n, i, block_counter(load(keys + i), load(blocks + i)))
    FILL_DRAWS(place_draws, n, i, block_counter(load(keys + i), load(blocks + i)) + NEXT_DRAW)
    fill_gaps(keys, n, lead_gaps);
    fill_gaps(own_draws, n, own_gaps);
    for (size_t i = 0; i < n; i += LANES) {
        u64s key = load(keys + i), block = load(blocks + i), draw = load(place_draws + i);
        f64s weight = round_down(&work->steps, load_floats(list->weight + start + i));
        f64s lead = load_floats(lead_gaps + i) * (1.0 / BLOCKS);
        f64s first = choose_floats(has_lead(key, block), lead, lead + load_floats(own_gaps + i));
        /* In units of 2^(4b - 127), a block spans 1 to 16, and block 0 spans 0 to 16. */
        mask bottom = equal(block, all_bits(0));
        f64s unit = octave_value(block << 2), per_unit = as_floats(2 * ONE_BITS - as_bits(unit));
        f64s span = choose_floats(bottom, all_floats(16), all_floats(15));
        f64s per_span = choose_floats(bottom, all_floats(1.0 / 16), all_floats(1.0 / 15));
        f64s point = first * (per_span * per_unit), place = (16 - span) + uniform(draw) * span;
        mask alive = both(first_lanes(n - i), at_most(point, limit));
        mask relevant = both(alive, below(as_bits(place * unit), as_bits(weight)));
        pack(octaves->components + found, relevant, component(marks(draw), size));
        pack_floats(octaves->points + found, relevant, point);
        found += count_of(relevant);
        pack_floats(own_gaps + (kept - start), alive, point);
        kept = push_blocks(list, kept, alive, key, block, weight);
    }
    list->count = start;
    lower_all(octaves, found);
    start_octaves(octaves, keys, blocks, list->weight + start, own_gaps, kept - start);
}

/* Screens a batch of blocks; each is replaced by the block below it while that one has a chance. */
static void screen_blocks(expansion *work) {
    block_list *list = &work->to_screen;
    size_t start = batch_start(list->count), n = list->count - start;
    size_t kept = start, passed = work->to_split.count;
    uint64_t *keys = list->key + start, *blocks = list->block + start, *draws = work->octaves.draws;
    f64s limit = with_margin(work->octaves.limit);
    store(blocks + n, all_bits(0));
    FILL_DRAWS(draws, n, i, block_counter(load(keys + i), load(blocks + i)))
    for (size_t i = 0; i < n; i += LANES) {
        u64s key = load(keys + i), block = load(blocks + i);
        f64s weight = load_floats(list->weight + start + i);
        verdict found = screen_block(key, block, load(draws + i), limit);
        mask listed = first_lanes(n - i);
        passed = push_blocks(&work->to_split, passed, both(listed, found.here), key, block, weight);
        kept = push_blocks(list, kept, both(listed, found.lower), key, block - 1, weight);
    }
    list->count = kept;
    work->to_split.count = passed;
    if (passed >= BATCH) split_blocks(work);
}

/* Lists the top blocks of a batch of elements, unless the lead rules them out, as it does for nearly
 * all of a long stream. The arrays are padded to whole strides with weightless elements. */
static void start_elements(expansion *work, u64s seed, const uint64_t *ids, const double *weights,
                           size_t n) {
    size_t count = work->to_screen.count;
    uint64_t *keys = work->octaves.draws;
    f64s limit = with_margin(work->octaves.limit);
    f64s smallest = work->steps.smallest, largest = work->steps.largest;
    FILL_DRAWS(keys, n, i, key_counter(load(ids + i), seed))
    for (size_t i = 0; i < n; i += LANES) {
        prefetch(ids, i + 2 * BATCH);
        prefetch(weights, i + 2 * BATCH);
        u64s key = load(keys + i);
        f64s weight = smaller(load_floats(weights + i), largest);
        u64s block = top_block(larger(weight, smallest));
        mask open = both(at_most(smallest, weight), at_most(lead_bound(key), reach_of(block, limit)));
        count = push_blocks(&work->to_screen, count, open, key, block, weight);
    }
    work->to_screen.count = count;
    while (work->to_screen.count >= BATCH) screen_blocks(work);
}

static void expand(const bmh_params *params, double limit, const uint64_t *ids,
                   const double *weights, size_t n, double *signature) {
    expansion work;
    work.to_screen.count = work.to_split.count = 0;
    work.octaves.count = work.octaves.deferred_count = 0;
    work.octaves.signature = signature;
    work.octaves.limit = limit;
    work.octaves.size = params->size;
    set_grid(&work.steps, params);
    u64s seed = seed_key(params);
    size_t whole = n - n % STRIDE;
    for (size_t i = 0; i < whole; i += BATCH)
        start_elements(&work, seed, ids + i, weights + i, smaller_size(BATCH, whole - i));
    if (whole < n) {
        padded_stride last;
        ids += whole;
        weights += whole;
        pad_stride(&last, &ids, &weights, n - whole);
        start_elements(&work, seed, ids, weights, n - whole);
    }
    while (work.to_screen.count) screen_blocks(&work);
    if (work.to_split.count) split_blocks(&work);
    finish_octaves(&work.octaves);
}
