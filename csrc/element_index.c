/* Builds the inverted index that bmh_neighbors.h describes. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "element_index.h"
#include "kernels.h"

void bmh_take_bags(const bmh_bags *from, const int64_t *rows, bmh_bags *to) {
    for (size_t i = 0; i < to->count; i++) {
        bmh_bag bag = bmh_bag_at(from, (size_t)rows[i]);
        memcpy(to->ids + to->offsets[i], bag.ids, bag.n * sizeof *bag.ids);
        memcpy(to->weights + to->offsets[i], bag.weights, bag.n * sizeof *bag.weights);
    }
}

size_t bmh_count_elements(bmh_element_table *table, const uint64_t *ids, size_t n, int64_t *slots) {
    size_t room = table->size * 2 / 3;
    for (size_t i = 0; i < n; i++) {
        if (i + LOOKAHEAD < n) prefetch_slot(table, ids[i + LOOKAHEAD]);
        if (!room) return i;
        slots[i] = (int64_t)find_slot(table, ids[i]);
        bmh_posting_list *list = table->slots + slots[i];
        list->id = ids[i];
        room -= list->length++ == 0;
    }
    return n;
}

/* The arguments of `bmh_fill_index`, and its working memory. */
typedef struct {
    bmh_element_index *index;
    const int64_t *slots, *starts;
    /* For the slab that is being filled. */
    uint32_t *cursors;           /* by slot: first a count, then a position; zero between slabs */
    uint32_t *present;           /* the slots of its elements */
    bmh_list_part *column_parts; /* by column */
} builder;

/* Gives each list its room in `parts`, and leaves it empty. */
static void lay_out_lists(bmh_element_table *table, size_t slabs) {
    uint32_t start = 0;
    for (bmh_posting_list *list = table->slots; list < table->slots + table->size; list++) {
        list->start = start;
        start += (uint32_t)smaller_size(list->length, slabs);
        list->length = 0;
    }
}

/* Counts the entries of each element from place `first` to `stop`. Returns how many have any. */
static size_t count_entries(builder *b, size_t first, size_t stop) {
    size_t count = 0;
    for (size_t place = first; place < stop; place++) {
        const int64_t *slots = b->slots + b->starts[place];
        if (place + LOOKAHEAD < stop) __builtin_prefetch(b->slots + b->starts[place + LOOKAHEAD]);
        for (size_t i = 0, n = bmh_bag_at(&b->index->bags, place).n; i < n; i++) {
            b->present[count] = (uint32_t)slots[i];
            count += b->cursors[slots[i]]++ == 0;
        }
    }
    return count;
}

/* Appends a part to the list of each element that the slab has. */
static void fill_lists(builder *b, size_t slab, size_t first, size_t stop) {
    bmh_element_index *index = b->index;
    size_t count = count_entries(b, first, stop);
    uint32_t start = (uint32_t)index->bags.offsets[first];
    memset(b->column_parts, 0, index->column_count * sizeof *b->column_parts);
    for (size_t i = 0; i < count; i++) {
        uint32_t slot = b->present[i];
        if (i + LOOKAHEAD < count) __builtin_prefetch(index->table.slots + b->present[i + LOOKAHEAD]);
        bmh_posting_list *list = index->table.slots + slot;
        bmh_list_part part = {start, (uint16_t)b->cursors[slot], (uint16_t)slab};
        index->parts[list->start + list->length++] = part;
        if (index->column_count && index->columns[slot] >= 0)
            b->column_parts[index->columns[slot]] = part;
        b->cursors[slot] = start;
        start += part.length;
    }
    for (size_t place = first; place < stop; place++) {
        const int64_t *slots = b->slots + b->starts[place];
        bmh_bag bag = bmh_bag_at(&index->bags, place);
        for (size_t i = 0; i < bag.n; i++) {
            uint32_t at = b->cursors[slots[i]]++;
            index->places[at] = (uint16_t)(place - first);
            index->weights[at] = bag.weights[i];
        }
    }
    for (size_t i = 0; i < count; i++) b->cursors[b->present[i]] = 0;
}

/* Fills the columns of a slab of `count` places from the parts of their lists. */
static void fill_columns(bmh_element_index *index, size_t slab, size_t count,
                         const bmh_list_part *parts) {
    const uint16_t *places = index->places;
    const double *weights = index->weights;
    size_t width = index->column_count;
    double *lowest = index->lowest + slab * width, *highest = index->highest + slab * width;
    double above_lowest[BMH_SLAB] = {0};
    for (size_t column = 0; column < width; column++) {
        size_t start = parts[column].start, end = start + parts[column].length;
        double low = INFINITY, high = 0;
        for (size_t at = start; at < end; at++)
            low = lesser(low, weights[at]), high = greater(high, weights[at]);
        if (end - start < count) low = 0;
        for (size_t at = start; at < end; at++) above_lowest[places[at]] += weights[at] - low;
        lowest[column] = low, highest[column] = high;
    }

    /* Rounding up can add 1 to a bag's sum for each column. */
    int exponent;
    frexp(bmh_active->largest(above_lowest, BMH_SLAB) / (double)(UINT16_MAX - width), &exponent);
    index->units[slab] = ldexp(1, exponent);
    double scale = 1 / index->units[slab];
    for (size_t column = 0; column < width; column++) {
        uint16_t *cells = index->cells + (slab * width + column) * BMH_SLAB;
        size_t start = parts[column].start, end = start + parts[column].length;
        for (size_t at = start; at < end; at++)
            cells[places[at]] = cell_above((weights[at] - lowest[column]) * scale);
    }
}

bmh_status bmh_fill_index(bmh_element_index *index, const int64_t *slots, const int64_t *starts) {
    builder b = {
        .index = index,
        .slots = slots,
        .starts = starts,
        .cursors = calloc(index->table.size, sizeof *b.cursors),
        .present = malloc(index->table.size * sizeof *b.present),
        .column_parts = malloc((index->column_count + 1) * sizeof *b.column_parts),
    };
    bool ready = b.cursors && b.present && b.column_parts;
    const int64_t *offsets = index->bags.offsets;
    lay_out_lists(&index->table, slab_count(index));
    for (size_t slab = 0; ready && slab < slab_count(index); slab++) {
        size_t first = slab * BMH_SLAB, stop = smaller_size(first + BMH_SLAB, index->bags.count);
        fill_lists(&b, slab, first, stop);
        fill_columns(index, slab, stop - first, b.column_parts);
        index->whole[slab] =
            are_whole(index->weights + offsets[first], (size_t)(offsets[stop] - offsets[first]));
    }
    free(b.cursors), free(b.present), free(b.column_parts);
    return ready ? BMH_OK : BMH_NO_MEMORY;
}
