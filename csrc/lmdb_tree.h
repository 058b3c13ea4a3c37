/* Looks keys up in a B-tree of a mapped LMDB 0.9 file. The caller holds a read transaction.
 *
 * Nothing in the file is trusted: every page number and offset is checked before it is followed. */
#ifndef BMH_LMDB_TREE_H
#define BMH_LMDB_TREE_H

#include "span.h"

/* A page has a header and then the offsets of its nodes, in the order of their keys. A node has a
 * header, a key and, in a leaf, a value. Its first 4 bytes are the value's length or, in a branch, the
 * low half of a child's page number. These are the other fields' offsets, and the flags' values. */
enum { LMDB_PAGE_KIND = 10, LMDB_PAGE_OFFSETS_END = 12, LMDB_PAGE_HEADER = 16 };
enum { LMDB_NODE_FLAGS = 4, LMDB_NODE_KEY_BYTES = 6, LMDB_NODE_HEADER = 8 };
enum { LMDB_BRANCH = 1, LMDB_LEAF = 2, LMDB_OVERFLOW = 4, LMDB_ON_OVERFLOW_PAGES = 1 };
enum { LMDB_MAX_DEPTH = 32 };
/* A leaf with few nodes has long values, and one with many has short ones. */
enum { LMDB_FEW_NODES = 8, LMDB_MANY_NODES = 32 };

typedef struct {
    const uint8_t *file;
    size_t pages, page_bytes, root, depth;
} lmdb_tree;

/* A place in a tree: a page of each level from the root down, and a node in each. */
typedef struct {
    lmdb_tree tree;
    bool is_placed;
    struct {
        const uint8_t *page;
        size_t index, count;
    } path[LMDB_MAX_DEPTH];
} lmdb_cursor;

/* The numbers in the file have the machine's byte order. */
static inline size_t lmdb_u16(const uint8_t *at) {
    uint16_t number;
    memcpy(&number, at, sizeof number);
    return number;
}

static inline size_t lmdb_u32(const uint8_t *at) {
    uint32_t number;
    memcpy(&number, at, sizeof number);
    return number;
}

static inline uint64_t lmdb_u64(const uint8_t *at) {
    uint64_t number;
    memcpy(&number, at, sizeof number);
    return number;
}

/* Returns the page if it is in the file and says that it has this number and kind, or else NULL. */
static inline const uint8_t *lmdb_page(const lmdb_tree *tree, uint64_t number, size_t kind) {
    if (number >= tree->pages) return NULL;
    const uint8_t *page = tree->file + number * tree->page_bytes;
    return lmdb_u64(page) == number && lmdb_u16(page + LMDB_PAGE_KIND) == kind ? page : NULL;
}

/* Returns the key of a page's node, or no bytes if the node does not fit the page. */
static inline span lmdb_key(const lmdb_tree *tree, const uint8_t *page, size_t index) {
    size_t start = lmdb_u16(page + LMDB_PAGE_HEADER + 2 * index) + LMDB_NODE_HEADER;
    if (start > tree->page_bytes) return (span){0};
    size_t length = lmdb_u16(page + start - LMDB_NODE_HEADER + LMDB_NODE_KEY_BYTES);
    return length <= tree->page_bytes - start ? (span){page + start, length} : (span){0};
}

/* Returns the number of the page that a branch's node leads to, or one that no page has. */
static inline uint64_t lmdb_child(const lmdb_tree *tree, const uint8_t *page, size_t index) {
    span key = lmdb_key(tree, page, index);
    if (!key.at) return UINT64_MAX;
    const uint8_t *node = key.at - LMDB_NODE_HEADER;
    return lmdb_u32(node) | (uint64_t)lmdb_u16(node + LMDB_NODE_FLAGS) << 32;
}

/* Moves one level of the cursor to the first node of the page that the level above leads to. */
static inline bool lmdb_enter(lmdb_cursor *cursor, size_t level) {
    const lmdb_tree *tree = &cursor->tree;
    uint64_t number = tree->root;
    if (level) number = lmdb_child(tree, cursor->path[level - 1].page, cursor->path[level - 1].index);
    const uint8_t *page = lmdb_page(tree, number, level + 1 == tree->depth ? LMDB_LEAF : LMDB_BRANCH);
    size_t end = page ? lmdb_u16(page + LMDB_PAGE_OFFSETS_END) : 0;
    if (end < LMDB_PAGE_HEADER + 2 || end > tree->page_bytes) return false;
    cursor->path[level].page = page;
    cursor->path[level].index = 0;
    cursor->path[level].count = (end - LMDB_PAGE_HEADER) / 2;
    /* Load a leaf's keys together, as a search would wait for each in turn. */
    if (level + 1 == tree->depth && cursor->path[level].count <= LMDB_MANY_NODES)
        for (size_t at = LMDB_PAGE_HEADER; at + 2 <= end; at += 2)
            __builtin_prefetch(page + (lmdb_u16(page + at) & (tree->page_bytes - 1)));
    return true;
}

/* Moves to the last key that is at most `key`, or else the first. Returns false if a page is broken. */
static inline bool lmdb_seek(lmdb_cursor *cursor, span key) {
    if (!cursor->tree.depth || cursor->tree.depth > LMDB_MAX_DEPTH) return false;
    for (size_t level = 0; level < cursor->tree.depth; level++) {
        if (!lmdb_enter(cursor, level)) return false;
        size_t index = 0;
        for (size_t left = cursor->path[level].count; left > 1; left -= left / 2) {
            span middle = lmdb_key(&cursor->tree, cursor->path[level].page, index + left / 2);
            if (!middle.at) return false;
            if (compare_spans(middle, key) <= 0) index += left / 2;
        }
        cursor->path[level].index = index;
    }
    return true;
}

/* Starts to load the leaf after the cursor's. The processor does not read ahead across pages. */
static inline void lmdb_prefetch_next_leaf(const lmdb_cursor *cursor) {
    const lmdb_tree *tree = &cursor->tree;
    size_t parent = tree->depth - 2, index = cursor->path[parent].index + 1;
    if (index == cursor->path[parent].count) return;
    uint64_t number = lmdb_child(tree, cursor->path[parent].page, index);
    /* Long values are left for the caller, which has other work to do while they load. */
    size_t bytes = cursor->path[parent + 1].count > LMDB_FEW_NODES ? tree->page_bytes : LMDB_PAGE_HEADER;
    for (size_t at = 0; number < tree->pages && at < bytes; at += 64)
        __builtin_prefetch(tree->file + number * tree->page_bytes + at);
}

/* Moves to the next key. Returns false if there is none, or if a page is broken. */
static inline bool lmdb_step(lmdb_cursor *cursor) {
    size_t depth = cursor->tree.depth, level = depth;
    while (level && ++cursor->path[level - 1].index == cursor->path[level - 1].count) level--;
    if (!level || level == depth) return level;
    for (; level < depth; level++)
        if (!lmdb_enter(cursor, level)) return false;
    lmdb_prefetch_next_leaf(cursor);
    return true;
}

/* Returns the value at the cursor if its key is `key`, and otherwise no bytes. */
static inline span lmdb_value_here(const lmdb_cursor *cursor, span key) {
    const lmdb_tree *tree = &cursor->tree;
    const uint8_t *page = cursor->path[tree->depth - 1].page;
    span found = lmdb_key(tree, page, cursor->path[tree->depth - 1].index);
    if (!found.at || compare_spans(found, key)) return (span){0};
    const uint8_t *node = found.at - LMDB_NODE_HEADER;
    span value = {found.at + found.length, lmdb_u32(node)};
    size_t room = tree->page_bytes - (size_t)(value.at - page);
    if (lmdb_u16(node + LMDB_NODE_FLAGS) == LMDB_ON_OVERFLOW_PAGES) {
        page = room >= sizeof(uint64_t) ? lmdb_page(tree, lmdb_u64(value.at), LMDB_OVERFLOW) : NULL;
        if (!page) return (span){0};
        value.at = page + LMDB_PAGE_HEADER;
        room = tree->pages * tree->page_bytes - (size_t)(value.at - tree->file);
    }
    return value.length <= room ? value : (span){0};
}

/* Returns a key's value, or no bytes if it is missing or a page on the way is broken. The key that
 * follows the one found last is found without a search. */
static inline span lmdb_find(lmdb_cursor *cursor, span key) {
    span value = {0};
    if (cursor->is_placed && lmdb_step(cursor)) value = lmdb_value_here(cursor, key);
    if (!value.at && lmdb_seek(cursor, key)) value = lmdb_value_here(cursor, key);
    cursor->is_placed = value.at != NULL;
    return value;
}

#endif
