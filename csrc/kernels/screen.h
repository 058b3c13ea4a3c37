/* Proving, without a logarithm, that a process has no point up to a limit.
 *
 * An element's process is split into 64 blocks of 4 float32 octaves. Block b ends at the weight
 * 2^(4b - 123), and its first point is E_b / rate with independent Exponential(1) variables E_b.
 * These are drawn smallest first: the lead, min E_b, is gap(key) / 64 and belongs to block
 * key % 64; every other block adds a gap of its own to the lead. Rates shrink 16-fold from block to
 * block, so the lead alone soon rules out all that are left below. */

#define BLOCKS 64
#define FIRST_BLOCK_STREAM 256

/* 2^(exponent - 127): where that float32 octave starts, but for octave 0, which starts at 0. */
INLINE f64s octave_value(u64s octave) { return as_floats((octave + (1023 - 127)) << 52); }

/* The highest block that starts below the weight. */
INLINE u64s top_block(f64s weight) { return (((as_bits(weight) - 1) >> 52) - (1023 - 127)) >> 2; }

INLINE u64s block_counter(u64s key, u64s block) {
    return key + FIRST_BLOCK_STREAM * GOLDEN + block * GOLDEN;
}

INLINE mask has_lead(u64s key, u64s block) { return equal(key & (BLOCKS - 1), block); }

/* The margin keeps a process whenever rounding could decide. */
INLINE f64s with_margin(double limit) { return all_floats(limit * (1 + 0x1p-30)); }

/* A first point by the limit needs an E_b up to this, as the block's end bounds its rate. */
INLINE f64s reach_of(u64s block, f64s limit) { return limit * octave_value((block << 2) + 4); }

INLINE f64s lead_bound(u64s key) { return gap_bound(key) * (1.0 / BLOCKS); }

typedef struct {
    mask here;  /* the block's first point may come by the limit */
    mask lower; /* that of a block below it may */
} verdict;

INLINE verdict screen_block(u64s key, u64s block, u64s own_draw, f64s limit) {
    f64s reach = reach_of(block, limit), lead = lead_bound(key);
    f64s first = choose_floats(has_lead(key, block), lead, lead + gap_bound(own_draw));
    return (verdict){at_most(first, reach),
                     both(at_most(lead * 16, reach), below(all_bits(0), block))};
}

typedef struct {
    uint64_t ids[STRIDE];
    double weights[STRIDE];
} padded_stride;

/* Points the caller at a copy of its last n elements, filled up with weightless ones. */
INLINE void pad_stride(padded_stride *copy, const uint64_t **ids, const double **weights, size_t n) {
    memset(copy, 0, sizeof *copy);
    *ids = memcpy(copy->ids, *ids, n * sizeof **ids);
    *weights = memcpy(copy->weights, *weights, n * sizeof **weights);
}

/* Judges an element by its top two blocks, and by the lead for all below them. */
static size_t screen(const bmh_params *params, double limit, const uint64_t *ids,
                     const double *weights, size_t n, uint64_t *kept_ids, double *kept_weights) {
    u64s seed = seed_key(params);
    f64s smallest = all_floats(params->smallest), largest = all_floats(params->largest);
    f64s wide_limit = with_margin(limit);
    padded_stride last;
    size_t count = 0;
    for (size_t start = 0; start < n; start += STRIDE, ids += STRIDE, weights += STRIDE) {
        if (n - start < STRIDE) pad_stride(&last, &ids, &weights, n - start);
        u64s key[ABREAST], top[ABREAST], top_draw[ABREAST], next_draw[ABREAST];
        EACH(i) key[i] = key_counter(load(ids + i * LANES), seed);
        EACH(i) top[i] = top_block(smaller(larger(load_floats(weights + i * LANES), smallest), largest));
        mix_abreast(key);
        EACH(i) top_draw[i] = block_counter(key[i], top[i]);
        EACH(i) next_draw[i] = top_draw[i] - GOLDEN;
        mix_abreast(top_draw);
        mix_abreast(next_draw);
        EACH(i) {
            prefetch(ids, 256 + (size_t)i * LANES);
            prefetch(weights, 256 + (size_t)i * LANES);
            verdict first = screen_block(key[i], top[i], top_draw[i], wide_limit);
            verdict second = screen_block(key[i], top[i] - 1, next_draw[i], wide_limit);
            f64s weight = load_floats(weights + i * LANES);
            mask below_top = both(first.lower, either(second.here, second.lower));
            mask kept = both(at_most(smallest, weight), either(first.here, below_top));
            pack(kept_ids + count, kept, load(ids + i * LANES));
            pack_floats(kept_weights + count, kept, weight);
            count += count_of(kept);
        }
    }
    return count;
}

/* A point before which the block's first cannot come. */
INLINE f64s block_bound(u64s key, u64s block, f64s lead) {
    f64s own = lead + gap_bound(mix(block_counter(key, block)));
    return choose_floats(has_lead(key, block), lead, own) / reach_of(block, with_margin(1));
}

/* The same judgement as a number: the least limit at which `screen` keeps each element. */
static void earliest_points(const bmh_params *params, const uint64_t *ids, const double *weights,
                            size_t n, double *points) {
    f64s smallest = all_floats(params->smallest), largest = all_floats(params->largest);
    f64s never = all_floats(DBL_MAX);
    for (size_t i = 0; i < n; i += LANES) {
        u64s key = mix(key_counter(load_up_to(ids + i, n - i), seed_key(params)));
        f64s weight = as_floats(load_up_to(weights + i, n - i)), lead = lead_bound(key);
        u64s top = top_block(smaller(larger(weight, smallest), largest));
        f64s rest = lead * 256 / reach_of(top, with_margin(1));
        f64s lower = smaller(block_bound(key, top - 1, lead),
                             choose_floats(below(all_bits(1), top), rest, never));
        lower = choose_floats(below(all_bits(0), top), lower, never);
        store_floats(points + i, smaller(block_bound(key, top, lead), lower));
    }
}
