/* The weight that two bags share, and the weights that count towards it. */

static void round_weights(const bmh_params *params, double *weights, size_t n) {
    grid steps;
    set_grid(&steps, params);
    for (size_t i = 0; i < n; i += LANES) {
        f64s weight = as_floats(load_up_to(weights + i, n - i));
        f64s rounded = round_down(&steps, smaller(weight, steps.largest));
        rounded = choose_floats(at_most(steps.smallest, weight), rounded, (f64s){0});
        memcpy(weights + i, &rounded, smaller_size(LANES, n - i) * sizeof *weights);
    }
}

#define MINIMA_AT_ONCE 256

/* A merge without branches, a vector of each bag at a time. Common ids turn up in their order. */
static double shared_weight(bmh_bag a, bmh_bag b) {
    double minima[MINIMA_AT_ONCE + LANES], shared = 0;
    size_t i = 0, j = 0;
    while (i + LANES <= a.n && j + LANES <= b.n) {
        size_t count = 0;
        do {
            u64s ids = load(a.ids + i), theirs = {0};
            for (size_t lane = 0; lane < LANES; lane++)
                theirs = choose(equal(ids, all_bits(b.ids[j + lane])),
                                as_bits(all_floats(b.weights[j + lane])), theirs);
            mask common = below(all_bits(0), theirs);
            pack_floats(minima + count, common, smaller(load_floats(a.weights + i), as_floats(theirs)));
            count += count_of(common);
            uint64_t last_a = a.ids[i + LANES - 1], last_b = b.ids[j + LANES - 1];
            i += LANES * (size_t)(last_a <= last_b);
            j += LANES * (size_t)(last_b <= last_a);
        } while (i + LANES <= a.n && j + LANES <= b.n && count <= MINIMA_AT_ONCE);
        for (size_t k = 0; k < count; k++) shared += minima[k];
    }
    while (i < a.n && j < b.n) {
        uint64_t id_a = a.ids[i], id_b = b.ids[j];
        if (id_a == id_b) shared += a.weights[i] < b.weights[j] ? a.weights[i] : b.weights[j];
        i += id_a <= id_b;
        j += id_b <= id_a;
    }
    return shared;
}
