/* Generates every relevant point up to a limit.
 *
 * Up to a fixed limit the order of points is irrelevant, so the paper's heap gives way to lists in
 * columns, worked a batch at a time with all lanes busy:
 *
 *   elements -> blocks to screen -> blocks to split -> octaves to advance -> signature
 *
 * A step takes at most BATCH entries from the end of its list and then works the next list down to
 * under BATCH, which bounds every list and lets them all live on the stack. */

#define BATCH 128
#define ROOM(entries) ((entries) + GAP_STRIDE)
/* An octave that expects this many points fills the lanes by itself. */
#define LONG_OCTAVE 48

typedef struct {
    _Alignas(64) uint64_t key[ROOM(2 * BATCH)], block[ROOM(2 * BATCH)];
    double weight[ROOM(2 * BATCH)];
    size_t count;
} block_list;

typedef struct {
    /* The next draw is mix(counter). A point is relevant if its 32-bit place is below `cutoff`. */
    _Alignas(64) uint64_t counter[ROOM(5 * BATCH)], cutoff[ROOM(5 * BATCH)];
    double point[ROOM(5 * BATCH)], mean_gap[ROOM(5 * BATCH)];
    size_t count;
} octave_list;

typedef struct {
    block_list to_screen, to_split;
    octave_list octaves;
    _Alignas(64) uint64_t draws[ROOM(2 * BATCH)], components[ROOM(BATCH)];
    double gaps[ROOM(2 * BATCH)], points[ROOM(BATCH)];
    grid steps;
    double *signature, limit;
    uint64_t size;
} expansion;

INLINE size_t batch_start(size_t count) { return count > BATCH ? count - BATCH : 0; }

INLINE void lower(double *signature, uint64_t i, double point) {
    signature[i] = signature[i] < point ? signature[i] : point;
}

INLINE void lower_all(expansion *work, size_t n) {
    double *signature = work->signature;
#pragma GCC unroll 4
    for (size_t i = 0; i < n; i++) lower(signature, work->components[i], work->points[i]);
}

/* Runs one octave to the limit, with successive points in the lanes. */
static void finish_octave(expansion *work, uint64_t counter, uint64_t cutoff, double point,
                          double mean_gap) {
    double *signature = work->signature, limit = work->limit;
    u64s size = all_bits(work->size), counters = counter + lane_numbers() * NEXT_DRAW;
    while (point <= limit) {
        double expected = (limit - point) / mean_gap;
        size_t n = expected >= BATCH ? BATCH : ((size_t)expected / GAP_STRIDE + 1) * GAP_STRIDE;
        for (size_t i = 0; i < n; i += LANES, counters += LANES * NEXT_DRAW)
            store(work->draws + i, mix(counters));
        fill_gaps(work->draws, n, work->gaps);
        /* Points past the limit are real points too, so they need no test. An irrelevant point is
         * made infinite rather than branched round. */
        for (size_t i = 0; i < n; i += LANES) {
            u64s marked = marks(load(work->draws + i));
            mask relevant = below(marked & UINT32_MAX, all_bits(cutoff));
            store(work->components + i, component(marked, size));
            store_floats(work->points + i, choose_floats(relevant, (f64s){0}, all_floats(INFINITY)));
            store_floats(work->gaps + i, load_floats(work->gaps + i) * mean_gap);
        }
#pragma GCC unroll 4
        for (size_t i = 0; i < n; i++) {
            point += work->gaps[i];
            lower(signature, work->components[i], point + work->points[i]);
        }
    }
}

/* Gives each of a batch of octaves its next point. */
static void advance_octaves(expansion *work) {
    octave_list *list = &work->octaves;
    size_t start = batch_start(list->count), n = list->count - start, kept = start, found = 0;
    u64s size = all_bits(work->size);
    f64s limit = all_floats(work->limit);
    store(list->point + list->count, all_bits(0)); /* stale lanes could be slow subnormals */
    store(list->mean_gap + list->count, all_bits(0));
    for (size_t i = 0; i < n; i += LANES) store(work->draws + i, mix(load(list->counter + start + i)));
    fill_gaps(work->draws, n, work->gaps);
    for (size_t i = 0, at = start; i < n; i += LANES, at += LANES) {
        u64s counter = load(list->counter + at), cutoff = load(list->cutoff + at);
        u64s marked = marks(load(work->draws + i));
        f64s mean_gap = load_floats(list->mean_gap + at);
        f64s point = load_floats(list->point + at) + load_floats(work->gaps + i) * mean_gap;
        mask alive = both(first_lanes(n - i), at_most(point, limit));
        mask relevant = both(alive, below(marked & UINT32_MAX, cutoff));
        pack(work->components + found, relevant, component(marked, size));
        pack_floats(work->points + found, relevant, point);
        found += count_of(relevant);
        pack(list->counter + kept, alive, counter + NEXT_DRAW);
        pack(list->cutoff + kept, alive, cutoff);
        pack_floats(list->point + kept, alive, point);
        pack_floats(list->mean_gap + kept, alive, mean_gap);
        kept += count_of(alive);
    }
    list->count = kept;
    lower_all(work, found);
}

/* Finishes the listed octaves from `start` on that expect at least `expected` more points. */
static void finish_long_octaves(expansion *work, size_t start, double expected) {
    octave_list *list = &work->octaves;
    for (size_t i = list->count; i-- > start;) {
        if (list->point[i] + expected * list->mean_gap[i] > work->limit) continue;
        finish_octave(work, list->counter[i], list->cutoff[i], list->point[i], list->mean_gap[i]);
        size_t last = --list->count;
        list->counter[i] = list->counter[last];
        list->cutoff[i] = list->cutoff[last];
        list->point[i] = list->point[last];
        list->mean_gap[i] = list->mean_gap[last];
    }
}

/* Starts, at the blocks' first points, their partially relevant octaves that may have a point by
 * the limit. */
static void start_octaves(expansion *work, size_t start, size_t n) {
    const block_list *blocks = &work->to_split;
    octave_list *list = &work->octaves;
    size_t count = list->count;
    f64s limit = with_margin(work->limit);
    mask any_long = first_lanes(0);
    for (size_t i = 0; i < n; i += LANES) {
        u64s octave = load(blocks->block + start + i) << 2;
        u64s counter = load(blocks->key + start + i) + octave * GOLDEN;
        f64s weight = load_floats(blocks->weight + start + i), point = load_floats(work->gaps + i);
        mask listed = first_lanes(n - i);
        EACH(step) {
            f64s end = octave_value(octave + 1);
            f64s rate = step ? end * 0.5 : choose_floats(equal(octave, all_bits(0)), end, end * 0.5);
            f64s mean_gap = as_floats(2 * ONE_BITS - as_bits(rate)); /* 1 / a power of two */
            f64s share = smaller((weight - (end - rate)) * mean_gap, all_floats(1));
            mask kept = both(both(listed, at_most(all_floats(0x1p-32), share)),
                             at_most(point + gap_bound(mix(counter)) * mean_gap, limit));
            pack(list->counter + count, kept, counter);
            pack(list->cutoff + count, kept, as_bits(share + 0x1p20) & (UINT64_MAX >> 12));
            pack_floats(list->point + count, kept, point);
            pack_floats(list->mean_gap + count, kept, mean_gap);
            count += count_of(kept);
            any_long = either(any_long, both(kept, at_most(all_floats(LONG_OCTAVE), limit * rate)));
            octave += 1;
            counter += GOLDEN;
        }
    }
    size_t first_new = list->count;
    list->count = count;
    if (mask_bits(any_long)) finish_long_octaves(work, first_new, LONG_OCTAVE);
}

/* Gives each of a batch of blocks its first point, and splits it there into its octaves. */
static void split_blocks(expansion *work) {
    block_list *list = &work->to_split;
    size_t start = batch_start(list->count), n = list->count - start, kept = 0, found = 0;
    size_t own = (n + LANES - 1) / LANES * LANES; /* where the blocks' own draws follow the leads' */
    u64s size = all_bits(work->size);
    f64s limit = all_floats(work->limit);
    store(list->block + list->count, all_bits(0));
    store(list->weight + list->count, all_bits(0));
    for (size_t i = 0; i < n; i += LANES) {
        u64s key = load(list->key + start + i);
        store(work->draws + i, key);
        store(work->draws + own + i, mix(block_counter(key, load(list->block + start + i))));
    }
    fill_gaps(work->draws, 2 * own, work->gaps);
    for (size_t i = 0; i < n; i += LANES) {
        u64s key = load(list->key + start + i), block = load(list->block + start + i);
        f64s weight = round_down(&work->steps, load_floats(list->weight + start + i));
        f64s lead = load_floats(work->gaps + i) * (1.0 / BLOCKS);
        f64s first =
            choose_floats(has_lead(key, block), lead, lead + load_floats(work->gaps + own + i));
        /* In units of 2^(4b - 127), a block spans 1 to 16, and block 0 spans 0 to 16. */
        mask bottom = equal(block, all_bits(0));
        f64s unit = octave_value(block << 2), per_unit = as_floats(2 * ONE_BITS - as_bits(unit));
        f64s span = choose_floats(bottom, all_floats(16), all_floats(15));
        f64s per_span = choose_floats(bottom, all_floats(1.0 / 16), all_floats(1.0 / 15));
        f64s point = first * (per_span * per_unit);
        u64s draw = mix(block_counter(key, block) + NEXT_DRAW);
        f64s place = (16 - span) + uniform(draw) * span;
        mask alive = both(first_lanes(n - i), at_most(point, limit));
        mask relevant = both(alive, below(as_bits(place * unit), as_bits(weight)));
        pack(work->components + found, relevant, component(marks(draw), size));
        pack_floats(work->points + found, relevant, point);
        found += count_of(relevant);
        pack(list->key + start + kept, alive, key);
        pack(list->block + start + kept, alive, block);
        pack_floats(list->weight + start + kept, alive, weight);
        pack_floats(work->gaps + kept, alive, point);
        kept += count_of(alive);
    }
    list->count = start;
    lower_all(work, found);
    start_octaves(work, start, kept);
    while (work->octaves.count >= BATCH) advance_octaves(work);
}

INLINE size_t push_blocks(block_list *list, size_t count, mask lanes, u64s key, u64s block,
                          f64s weight) {
    pack(list->key + count, lanes, key);
    pack(list->block + count, lanes, block);
    pack_floats(list->weight + count, lanes, weight);
    return count + count_of(lanes);
}

/* Screens a batch of blocks; each is replaced by the block below it while that one has a chance. */
static void screen_blocks(expansion *work) {
    block_list *list = &work->to_screen;
    size_t end = list->count, kept = batch_start(end), passed = work->to_split.count;
    f64s limit = with_margin(work->limit);
    store(list->block + end, all_bits(0));
    for (size_t i = kept; i < end; i += LANES) {
        u64s key = load(list->key + i), block = load(list->block + i);
        f64s weight = load_floats(list->weight + i);
        verdict found = screen_block(key, block, limit);
        mask listed = first_lanes(end - i);
        passed = push_blocks(&work->to_split, passed, both(listed, found.here), key, block, weight);
        kept = push_blocks(list, kept, both(listed, found.lower), key, block - 1, weight);
    }
    list->count = kept;
    work->to_split.count = passed;
    if (passed >= BATCH) split_blocks(work);
}

/* Screens the top blocks of a batch of elements. In a long stream nearly all time is spent here. */
static void screen_elements(expansion *work, u64s seed, const uint64_t *ids, const double *weights,
                            size_t n) {
    size_t kept = work->to_screen.count, passed = work->to_split.count;
    f64s limit = with_margin(work->limit);
    f64s smallest = work->steps.smallest, largest = work->steps.largest;
    for (size_t i = 0; i < n; i += LANES)
        store(work->draws + i, element_key(load_up_to(ids + i, n - i), seed));
    for (size_t i = 0; i < n; i += LANES) {
        u64s key = load(work->draws + i);
        f64s weight = smaller(as_floats(load_up_to(weights + i, n - i)), largest);
        mask counts = at_most(smallest, weight);
        u64s block = top_block(larger(weight, smallest));
        verdict found = screen_block(key, block, limit);
        passed = push_blocks(&work->to_split, passed, both(counts, found.here), key, block, weight);
        kept = push_blocks(&work->to_screen, kept, both(counts, found.lower), key, block - 1, weight);
    }
    work->to_screen.count = kept;
    work->to_split.count = passed;
    if (passed >= BATCH) split_blocks(work);
    while (work->to_screen.count >= BATCH) screen_blocks(work);
}

static void expand(const bmh_params *params, double limit, const uint64_t *ids,
                   const double *weights, size_t n, double *signature) {
    expansion work;
    work.to_screen.count = work.to_split.count = work.octaves.count = 0;
    work.signature = signature;
    work.limit = limit;
    work.size = params->size;
    set_grid(&work.steps, params);
    u64s seed = seed_key(params);
    for (size_t i = 0; i < n; i += BATCH)
        screen_elements(&work, seed, ids + i, weights + i, smaller_size(BATCH, n - i));
    while (work.to_screen.count) screen_blocks(&work);
    if (work.to_split.count) split_blocks(&work);
    /* The last few octaves would leave most lanes idle. */
    if (work.octaves.count < GAP_STRIDE) finish_long_octaves(&work, 0, LANES);
    while (work.octaves.count) advance_octaves(&work);
}
