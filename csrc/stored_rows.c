/* Scans the stored rows in place. Fetching their pieces one by one through LMDB's Python binding
 * takes several times as long as verifying and comparing them.
 *
 * Nothing in the file is trusted: every offset is checked, and a piece's checksum covers its name. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"
#include "lmdb_tree.h"

#define PIECE_BYTES (8 * (BMH_PIECE_WORDS + 1))
/* The longest row, of 65,536 components. Any run of this many words touches at most 18 pieces. */
#define BLOCK_WORDS 4096
#define MOST_PIECES (BLOCK_WORDS / BMH_PIECE_WORDS + 2)

/* The keys are the pieces' numbers. Comparing them as such makes a search for scattered rows faster
 * than with `lmdb_find`. */
enum { KEY_BYTES = 4 };

/* The page's last node whose key is at most `number`, or else its first; NULL if it is broken. */
static const uint8_t *node_for(const uint8_t *page, size_t page_bytes, uint32_t number) {
    size_t lower = lmdb_u16(page + LMDB_PAGE_OFFSETS_END), index = 0, last = page_bytes - LMDB_NODE_HEADER;
    if (lower < LMDB_PAGE_HEADER + 2 || lower > page_bytes) return NULL;
    for (size_t left = (lower - LMDB_PAGE_HEADER) / 2; left > 1; left -= left / 2) {
        size_t offset = lmdb_u16(page + LMDB_PAGE_HEADER + 2 * (index + left / 2));
        if (offset > last - KEY_BYTES) return NULL;
        const uint8_t *key = page + offset + LMDB_NODE_HEADER;
        if (((uint32_t)key[0] << 24 | (uint32_t)key[1] << 16 | (uint32_t)key[2] << 8 | key[3]) <= number)
            index += left / 2;
    }
    size_t offset = lmdb_u16(page + LMDB_PAGE_HEADER + 2 * index);
    return offset <= last ? page + offset : NULL;
}

static const uint8_t *leaf_for(const bmh_stored_rows *stored, size_t plane, uint32_t number) {
    uint64_t next = stored->trees[plane].root;
    for (size_t depth = stored->trees[plane].depth; next < stored->pages && depth < LMDB_MAX_DEPTH;) {
        const uint8_t *page = stored->file + next * stored->page_bytes;
        if (--depth == 0) return page;
        const uint8_t *node = node_for(page, stored->page_bytes, number);
        if (!node) break;
        next = lmdb_u32(node) | (uint64_t)lmdb_u16(node + LMDB_NODE_FLAGS) << 32;
    }
    return NULL;
}

static const uint8_t *piece_in(const uint8_t *leaf, size_t page_bytes, uint32_t number) {
    const uint8_t *node = node_for(leaf, page_bytes, number);
    if (!node || lmdb_u32(node) != PIECE_BYTES) return NULL;
    size_t start = (size_t)(node - leaf) + LMDB_NODE_HEADER + KEY_BYTES;
    return start + PIECE_BYTES <= page_bytes ? leaf + start : NULL;
}

/* Copies out the words of `count` pieces. The processor does not read ahead from one page to
 * another, so each step is taken for all of them, and waits for memory only once. */
static bool open_stored(const bmh_stored_rows *stored, size_t plane, uint32_t first, uint32_t count,
                        uint64_t *words) {
    const uint8_t *at[MOST_PIECES];
    for (uint32_t i = 0; i < count; i++) {
        if (!(at[i] = leaf_for(stored, plane, first + i))) return false;
        /* A usual leaf has two pieces, whose keys are at its start and in its middle. */
        __builtin_prefetch(at[i]);
        __builtin_prefetch(at[i] + stored->page_bytes / 2);
    }
    for (uint32_t i = 0; i < count; i++)
        if (!(at[i] = piece_in(at[i], stored->page_bytes, first + i))) return false;
    /* Verifying a piece loads the second after it, so the first two are loaded here. */
    for (uint32_t i = 0; i < count && i < 2; i++)
        for (size_t line = 0; line < PIECE_BYTES; line += 64) __builtin_prefetch(at[i] + line);
    for (uint32_t i = 0; i < count; i++, words += BMH_PIECE_WORDS) {
        uint64_t name = (uint64_t)(stored->first_plane + plane) << 32 | (first + i);
        uint64_t checksum = bmh_active->copy_piece(at[i], name, words, at[smaller_size(i + 2, count - 1)]);
        if (memcmp(&checksum, at[i] + PIECE_BYTES - sizeof checksum, sizeof checksum)) return false;
    }
    return true;
}

int bmh_scan_stored_rows(const bmh_stored_rows *stored, size_t planes, const int64_t *starts,
                         size_t runs, size_t count, const uint64_t *query, size_t row_words,
                         uint32_t *unequal) {
    size_t block = BLOCK_WORDS / row_words, intact = planes;
    size_t room = MOST_PIECES * BMH_PIECE_WORDS + BMH_MAX_LANES;
    uint64_t *words = calloc(planes * room, sizeof *words);
    if (!words) return -1;
    for (size_t run = 0; run < runs; run++) {
        for (size_t done = 0, n; done < count && intact == planes; done += n, unequal += n) {
            n = smaller_size(block, count - done);
            size_t start = ((size_t)starts[run] + done) * row_words;
            uint32_t first = (uint32_t)(start / BMH_PIECE_WORDS);
            uint32_t pieces = (uint32_t)((start + n * row_words - 1) / BMH_PIECE_WORDS) - first + 1;
            const uint64_t *rows[BMH_PLANES];
            for (size_t plane = planes; plane--;) {
                rows[plane] = words + plane * room + start % BMH_PIECE_WORDS;
                if (!open_stored(stored, plane, first, pieces, words + plane * room)) intact = plane;
            }
            bmh_active->count_unequal(rows, planes, n, query, row_words, unequal);
        }
    }
    free(words);
    return (int)intact;
}
