#include <stdlib.h>
#include <string.h>

#include "bmh_tables.h"

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>

void *bmh_map_file(int descriptor, size_t bytes) {
    void *map = mmap(NULL, bytes, PROT_READ, MAP_SHARED, descriptor, 0);
    return map == MAP_FAILED ? NULL : map;
}

void bmh_unmap_file(void *map, size_t bytes) { munmap(map, bytes); }
#else
void *bmh_map_file(int descriptor, size_t bytes) { return NULL; }
void bmh_unmap_file(void *map, size_t bytes) {}
#endif

void bmh_gather(const uint8_t *from, const int64_t *starts, const int64_t *lengths, size_t n,
                uint8_t *to) {
    for (size_t i = 0; i < n; to += lengths[i++]) memcpy(to, from + starts[i], (size_t)lengths[i]);
}

/* Reads the few kinds of msgpack that a block has. After an error it only gives zeros. */
typedef struct {
    const uint8_t *at, *end;
    bool failed;
} reader;

static const uint8_t *skip(reader *from, size_t bytes) {
    from->failed |= bytes > (size_t)(from->end - from->at);
    return from->failed ? NULL : (from->at += bytes) - bytes;
}

static uint32_t big_endian(reader *from, size_t bytes) {
    uint32_t number = 0;
    for (const uint8_t *at = skip(from, bytes); at && bytes--;) number = number << 8 | *at++;
    return number;
}

/* A number that is in the tag itself, for `fixes` tags from `fix` on, or follows it in 1, 2 or 4
 * bytes, for the tags from `tag8` on. */
static inline uint32_t tagged(reader *from, uint32_t fix, uint32_t fixes, uint32_t tag8) {
    uint32_t tag = big_endian(from, 1);
    if (tag - fix < fixes) return tag - fix;
    from->failed |= tag - tag8 > 2;
    return from->failed ? 0 : big_endian(from, 1u << (tag - tag8));
}

/* The `tag8` of each kind. msgpack has no list with a 1-byte length, so LIST is the tag just before
 * that for a 2-byte length. */
enum { BIN = 0xc4, NUMBER = 0xcc, LIST = 0xdb };

static uint32_t list_length(reader *from) { return tagged(from, 0x90, 16, LIST); }
static uint32_t slot_of(reader *from) { return tagged(from, 0, 128, NUMBER); }
static void skip_name(reader *from) { skip(from, tagged(from, 0, 0, BIN)); }

/* Reads a bin, and tells whether it sorts before (< 0), with or after name `i`. */
static inline int compare_next(reader *from, const bmh_names *names, size_t i) {
    size_t length = tagged(from, 0, 0, BIN), wanted = (size_t)(names->offsets[i + 1] - names->offsets[i]);
    const uint8_t *text = skip(from, length);
    if (!text) return 1;
    int order = memcmp(text, names->text + names->offsets[i], length < wanted ? length : wanted);
    return order ? order : (length > wanted) - (length < wanted);
}

int64_t bmh_find_names(const bmh_names *names, size_t first, size_t stop, const uint8_t *block,
                       size_t length) {
    reader from = {block, block + length, false};
    if (list_length(&from) != 3 || compare_next(&from, names, first) > 0) return -1;
    int64_t count = list_length(&from), missing = 0, index = 0, *slots = names->slots;
    for (size_t i = first; i < stop; i++) { /* for now, each one's index in the block */
        int order = 1;
        for (; index < count; index++) {
            reader next = from;
            if ((order = compare_next(&next, names, i)) >= 0) break;
            from = next;
        }
        slots[i] = order ? -1 : index;
        names->gaps[i] = order ? index : -1;
        missing += order != 0;
    }
    for (; index < count && !from.failed; index++) skip_name(&from);
    if (list_length(&from) != count) return -1;
    int64_t slot = 0;
    index = -1;
    for (size_t i = first; i < stop; i++) {
        for (; index < slots[i]; index++) slot = slot_of(&from);
        if (slots[i] >= 0) slots[i] = slot;
    }
    return from.failed ? -1 : missing;
}

int64_t bmh_find_name(const uint8_t *name, size_t name_bytes, const uint8_t *block, size_t length) {
    int64_t offsets[2] = {0, (int64_t)name_bytes}, slot, gap;
    bmh_names one = {name, offsets, &slot, &gap};
    return bmh_find_names(&one, 0, 1, block, length) < 0 ? BMH_BLOCK_BROKEN : slot;
}

static uint8_t *put_tagged(uint8_t *to, uint32_t tag8, uint32_t number) {
    uint32_t power = number > 0xFFFF ? 2 : number > 0xFF || tag8 == LIST;
    *to++ = (uint8_t)(tag8 + power);
    for (uint32_t byte = 1u << power; byte--;) *to++ = (uint8_t)(number >> 8 * byte);
    return to;
}

static uint8_t *put_bytes(uint8_t *to, const uint8_t *from, const uint8_t *end) {
    return (uint8_t *)memcpy(to, from, (size_t)(end - from)) + (end - from);
}

size_t bmh_enter_names(const bmh_names *names, size_t first, size_t stop, const uint8_t *block,
                       size_t length, uint8_t *to) {
    reader from = {block, block + length, false};
    uint32_t added = 0;
    for (size_t i = first; i < stop; i++) added += names->gaps[i] >= 0;
    list_length(&from);
    skip_name(&from);
    uint8_t *end = put_bytes(to, block, from.at);
    for (int of_slots = 0; of_slots < 2; of_slots++) {
        uint32_t count = list_length(&from), index = 0;
        end = put_tagged(end, LIST, count + added);
        for (size_t i = first; i <= stop; i++) {
            int64_t gap = i < stop ? names->gaps[i] : count;
            const uint8_t *kept = from.at;
            for (; index < gap && !from.failed; index++) of_slots ? (void)slot_of(&from) : skip_name(&from);
            end = put_bytes(end, kept, from.at);
            if (i == stop || gap < 0) continue;
            const uint8_t *text = names->text + names->offsets[i], *after = names->text + names->offsets[i + 1];
            end = of_slots ? put_tagged(end, NUMBER, (uint32_t)names->slots[i])
                           : put_bytes(put_tagged(end, BIN, (uint32_t)(after - text)), text, after);
        }
    }
    return (size_t)(end - to);
}

/* Returns the table's cell that holds the slot's entry plus 1, or else an empty one. */
static uint32_t *cell_of(const bmh_log *log, uint32_t slot) {
    size_t cell = (size_t)(slot * UINT64_C(0x9E3779B97F4A7C15) >> 32) & log->mask;
    while (log->table[cell] && log->slots[log->table[cell] - 1] != slot) cell = (cell + 1) & log->mask;
    return log->table + cell;
}

static int64_t hashed_entry(const bmh_log *log, uint32_t slot) { return (int64_t)*cell_of(log, slot) - 1; }

void bmh_hash_log(const bmh_log *log) {
    for (uint32_t entry = 0; entry < log->hashed; entry++) *cell_of(log, log->slots[entry]) = entry + 1;
}

int64_t bmh_last_entry(const bmh_log *log, uint32_t slot) {
    enum { RUN = 64 };
    size_t stop = log->count;
    /* Skip whole runs first, in a loop that the compiler can vectorise. */
    for (; stop - log->hashed >= RUN; stop -= RUN) {
        const uint32_t *run = log->slots + stop - RUN;
        uint32_t matches = 0;
        for (size_t i = 0; i < RUN; i++) matches += run[i] == slot;
        if (matches) break;
    }
    while (stop > log->hashed)
        if (log->slots[--stop] == slot) return (int64_t)stop;
    return hashed_entry(log, slot);
}

bmh_status bmh_last_entries(const bmh_log *log, const uint32_t *slots, size_t n, int64_t *entries) {
    enum { FEW_SLOTS = 4, CELLS_PER_SLOT = 64 };
    if (n <= FEW_SLOTS || log->hashed == log->count) {
        for (size_t i = 0; i < n; i++) entries[i] = bmh_last_entry(log, slots[i]);
        return BMH_OK;
    }
    /* Hash the wanted slots. In a sparse table nearly every probe misses, which is predictable. */
    size_t cells = 1;
    while (cells < CELLS_PER_SLOT * n) cells *= 2;
    bmh_log wanted = {slots, n, n, calloc(cells, sizeof *wanted.table), cells - 1};
    if (!wanted.table) return BMH_NO_MEMORY;
    bmh_hash_log(&wanted);
    for (size_t i = 0; i < n; i++) entries[i] = hashed_entry(log, slots[i]);
    for (size_t entry = log->hashed; entry < log->count; entry++) {
        int64_t i = hashed_entry(&wanted, log->slots[entry]);
        if (i >= 0) entries[i] = (int64_t)entry;
    }
    /* Of a slot that is wanted more than once, only the last place has been updated. */
    for (size_t i = 0; i < n; i++) entries[i] = entries[hashed_entry(&wanted, slots[i])];
    free(wanted.table);
    return BMH_OK;
}

void bmh_put_in_order(uint32_t *by_slot, const uint32_t *slots, const uint32_t *values, size_t n) {
    for (size_t i = 0; i < n; i++) by_slot[slots[i]] = values[i];
}
