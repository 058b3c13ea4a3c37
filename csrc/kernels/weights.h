/* Checking, summing and rounding weights. */

typedef struct {
    f64s smallest, largest;
    /* factors[j] is (1 + epsilon)^(2^j); none unless the grid is geometric. */
    double factors[32];
    int factor_count;
} grid;

INLINE void set_grid(grid *steps, const bmh_params *params) {
    steps->smallest = all_floats(params->smallest);
    steps->largest = all_floats(params->largest);
    steps->factor_count = 0;
    double factor = 1 + params->epsilon;
    for (; factor > 1 && params->smallest * factor <= params->largest && steps->factor_count < 32;
         factor *= factor)
        steps->factors[steps->factor_count++] = factor;
}

/* Rounds down a weight that lies between the grid's smallest and largest. */
INLINE f64s round_down(const grid *steps, f64s weight) {
    if (steps->factor_count) {
        f64s value = steps->smallest;
        for (int j = steps->factor_count - 1; j >= 0; j--) {
            f64s higher = value * steps->factors[j];
            value = choose_floats(at_most(higher, weight), higher, value);
        }
        weight = value;
    }
    return as_floats(as_bits(weight) & UINT64_MAX << 29); /* float32 has 29 bits fewer */
}

static double weigh(const bmh_params *params, const double *weights, size_t n) {
    f64s zero = {0}, sums[ABREAST] = {0};
    f64s smallest = all_floats(params->smallest), largest = all_floats(params->largest);
    mask valid = first_lanes(LANES);
    double padded[STRIDE] = {0};
    for (size_t start = 0; start < n; start += STRIDE) {
        const double *run = weights + start;
        if (n - start < STRIDE) run = memcpy(padded, run, (n - start) * sizeof *run);
        EACH(i) {
            prefetch(run, 512 + (size_t)i * LANES);
            f64s weight = load_floats(run + i * LANES);
            valid = both(valid, both(at_most(zero, weight), at_most(weight, all_floats(FLT_MAX))));
            sums[i] += choose_floats(at_most(smallest, weight), smaller(weight, largest), zero);
        }
    }
    double lanes[LANES], total = 0;
    store_floats(lanes, sums[0] + sums[1] + sums[2] + sums[3]);
    for (int i = 0; i < LANES; i++) total += lanes[i];
    return count_of(valid) == LANES ? total : -1;
}

/* Of values that are not negative. */
static double largest(const double *values, size_t n) {
    f64s best = {0};
    for (size_t i = 0; i < n; i += LANES)
        best = larger(best, as_floats(load_up_to(values + i, n - i)));
    double lanes[LANES], result = 0;
    store_floats(lanes, best);
    for (int i = 0; i < LANES; i++) result = lanes[i] > result ? lanes[i] : result;
    return result;
}
