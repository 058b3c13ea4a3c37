/* The points of octave processes, which are not split any further. */

#define BATCH 128
#define ROOM(entries) ((entries) + STRIDE)
/* An octave that expects this many points fills the lanes by itself. */
#define LONG_OCTAVE 64
/* A long octave draws its points a group ahead, so that the vector work overlaps the running sum.
 * That pays only with the widest vectors; for the others a whole batch is one group. */
#define GROUP (LANES == BMH_MAX_LANES ? STRIDE : BATCH)
#define MAX_DEFERRED 48
#define MANTISSA (UINT64_MAX >> 12)

typedef struct {
    uint64_t counter; /* the next draw is mix(counter) */
    /* The exponent is that of 1 / rate, a power of two. The mantissa is the cutoff: a point is
     * relevant if its 32-bit place is below it. Sharing a word saves a column. */
    uint64_t scale;
    double point;
} octave;

typedef struct {
    _Alignas(64) uint64_t counter[ROOM(5 * BATCH)], scale[ROOM(5 * BATCH)];
    double point[ROOM(5 * BATCH)];
    /* Scratch for one step. */
    uint64_t draws[ROOM(2 * BATCH)], components[ROOM(BATCH)];
    double gaps[ROOM(2 * BATCH)], points[ROOM(BATCH)];
    octave deferred[MAX_DEFERRED];
    size_t count, deferred_count;
    double *signature, limit;
    uint64_t size;
} octave_list;

INLINE size_t batch_start(size_t count) { return count > BATCH ? count - BATCH : 0; }
INLINE f64s mean_gap_of(u64s scale) { return as_floats(scale & ~MANTISSA); }
INLINE mask is_relevant(u64s marked, u64s scale) { return below(marked & UINT32_MAX, scale & MANTISSA); }

INLINE void lower(double *signature, uint64_t i, double point) {
    signature[i] = signature[i] < point ? signature[i] : point;
}

/* Applies the first n of the scratch points. */
INLINE void lower_all(octave_list *list, size_t n) {
    double *signature = list->signature;
#pragma GCC unroll 4
    for (size_t i = 0; i < n; i++) lower(signature, list->components[i], list->points[i]);
}

INLINE double expected_points(const octave *process, double limit) {
    uint64_t rate_bits = 2 * ONE_BITS - (process->scale & ~MANTISSA);
    double rate;
    memcpy(&rate, &rate_bits, sizeof rate);
    return (limit - process->point) * rate;
}

/* Fills n scratch entries from `start` on with the components of an octave's next points, and the
 * time before each. */
INLINE void draw_points(octave_list *list, const octave *process, size_t start, size_t n) {
    u64s size = all_bits(list->size), scale = all_bits(process->scale);
    u64s counters = process->counter + (start + lane_numbers()) * NEXT_DRAW;
    _Alignas(64) uint64_t draws[GROUP];
    double *gaps = list->gaps + start;
    FILL_DRAWS(draws, n, i, counters + i * NEXT_DRAW)
    for (size_t i = 0; i < n; i += STRIDE) gaps_abreast(draws + i, gaps + i);
    for (size_t i = 0; i < n; i += LANES) {
        u64s marked = marks(load(draws + i));
        /* An irrelevant point goes to a spare component rather than round a branch. Each lane has
         * its own, as successive updates of one address would wait for each other. */
        store(list->components + start + i,
              choose(is_relevant(marked, scale), component(marked, size), size + lane_numbers()));
        store_floats(gaps + i, load_floats(gaps + i) * mean_gap_of(scale));
    }
}

/* Returns the length of the next group out of `left` points, which are one or more whole strides. */
INLINE size_t group_length(size_t left) {
    return GROUP == STRIDE ? GROUP : smaller_size(GROUP, left);
}

/* Runs one octave past the limit, with successive points in the lanes. Those beyond the limit are
 * real points too, so they need no test. */
static void run_octave(octave_list *list, octave *process, double limit) {
    double *signature = list->signature;
    for (double expected; (expected = expected_points(process, limit)) >= 0;) {
        size_t n = expected >= BATCH ? BATCH : ((size_t)expected / STRIDE + 1) * STRIDE;
        double point = process->point;
        draw_points(list, process, 0, group_length(n));
        for (size_t start = 0; start < n; start += GROUP) {
            size_t length = group_length(n - start), next = start + length;
            if (next < n) draw_points(list, process, next, group_length(n - next));
#pragma GCC unroll 8
            for (size_t i = 0; i < length; i++)
                lower(signature, list->components[start + i], point += list->gaps[start + i]);
        }
        process->point = point;
        process->counter += n * NEXT_DRAW;
    }
}

/* Takes out the listed octaves from `start` on that expect at least `expected` more points. */
static void run_long_octaves(octave_list *list, size_t start, double expected) {
    for (size_t i = list->count; i-- > start;) {
        octave process = {list->counter[i], list->scale[i], list->point[i]};
        double points = expected_points(&process, list->limit);
        if (points < expected) continue;
        if (4 * points > (double)list->size && list->deferred_count < MAX_DEFERRED)
            list->deferred[list->deferred_count++] = process;
        else
            run_octave(list, &process, list->limit);
        size_t last = --list->count;
        list->counter[i] = list->counter[last];
        list->scale[i] = list->scale[last];
        list->point[i] = list->point[last];
    }
}

/* The longest octaves run last and in step, to stop at h_max, mostly well before the limit. */
static void run_deferred_octaves(octave_list *list) {
    double end = list->limit, reached = 0.5 * end;
    while (list->deferred_count && reached < end) {
        reached = fmin(end, reached + 0.07 * list->limit);
        for (size_t i = 0; i < list->deferred_count; i++)
            run_octave(list, list->deferred + i, reached);
        end = fmin(end, largest(list->signature, list->size));
    }
}

/* Gives each of a batch of octaves its next point. */
static void advance_octaves(octave_list *list) {
    size_t start = batch_start(list->count), n = list->count - start, kept = start, found = 0;
    u64s size = all_bits(list->size);
    f64s limit = all_floats(list->limit);
    store(list->point + list->count, all_bits(0)); /* stale lanes could be slow subnormals */
    store(list->scale + list->count, all_bits(0));
    FILL_DRAWS(list->draws, n, i, load(list->counter + start + i))
    fill_gaps(list->draws, n, list->gaps);
    for (size_t i = 0, at = start; i < n; i += LANES, at += LANES) {
        u64s counter = load(list->counter + at), scale = load(list->scale + at);
        u64s marked = marks(load(list->draws + i));
        f64s point = load_floats(list->point + at) + load_floats(list->gaps + i) * mean_gap_of(scale);
        mask alive = both(first_lanes(n - i), at_most(point, limit));
        mask relevant = both(alive, is_relevant(marked, scale));
        pack(list->components + found, relevant, component(marked, size));
        pack_floats(list->points + found, relevant, point);
        found += count_of(relevant);
        pack(list->counter + kept, alive, counter + NEXT_DRAW);
        pack(list->scale + kept, alive, scale);
        pack_floats(list->point + kept, alive, point);
        kept += count_of(alive);
    }
    list->count = kept;
    lower_all(list, found);
}

/* Starts those of n blocks' octaves that are partially relevant and may have a point by the limit,
 * each at its block's first point. */
static void start_octaves(octave_list *list, const uint64_t *keys, const uint64_t *blocks,
                          const double *weights, const double *points, size_t n) {
    _Static_assert(ABREAST == 4, "a block's four octaves run abreast");
    size_t count = list->count;
    f64s limit = with_margin(list->limit), top_rate = {0};
    for (size_t i = 0; i < n; i += LANES) {
        u64s block = load(blocks + i), counter = load(keys + i) + block * (4 * GOLDEN), draws[4];
        EACH(step) draws[step] = counter + (uint64_t)step * GOLDEN;
        mix_abreast(draws);
        mask listed = first_lanes(n - i), bottom = equal(block, all_bits(0));
        f64s weight = choose_floats(listed, load_floats(weights + i), (f64s){0});
        f64s point = load_floats(points + i), time_left = limit - point;
        f64s end = octave_value((block << 2) + 1), rate = choose_floats(bottom, end, end * 0.5);
        top_rate = larger(top_rate, weight);
        EACH(step) {
            u64s mean_gap = 2 * ONE_BITS - as_bits(rate);
            f64s share = smaller((weight - (end - rate)) * as_floats(mean_gap), all_floats(1));
            mask kept = both(at_most(all_floats(0x1p-32), share),
                             at_most(gap_bound(draws[step]), time_left * rate));
            pack(list->counter + count, kept, counter + (uint64_t)step * GOLDEN);
            /* Adding 2^20 leaves share * 2^32 in the mantissa. */
            pack(list->scale + count, kept, mean_gap | (as_bits(share + 0x1p20) & MANTISSA));
            pack_floats(list->point + count, kept, point);
            count += count_of(kept);
            rate = end;
            end += end;
        }
    }
    size_t first_new = list->count;
    list->count = count;
    if (mask_bits(at_most(all_floats(LONG_OCTAVE), limit * top_rate)))
        run_long_octaves(list, first_new, LONG_OCTAVE);
    while (list->count >= BATCH) advance_octaves(list);
}

static void finish_octaves(octave_list *list) {
    while (list->count) {
        /* The last few octaves would leave most lanes idle. */
        if (list->count < STRIDE) run_long_octaves(list, 0, LANES + 1);
        if (list->count) advance_octaves(list);
    }
    run_deferred_octaves(list);
}
