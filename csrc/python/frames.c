/* Reads and writes a table's framed values (docs/formats.md), with no Python step for each.
 *
 * A value's frame is its checksum, its number of pieces and then the value itself. The frame is cut
 * into those pieces, and each is stored under a key of its own. */
#include "frames.h"

#include <stdlib.h>

#include "../lmdb_tree.h"
#include "../xxh3.h"
#include "spans.h"

enum { CHECKSUM_BYTES = 8, HEADER_BYTES = 10, MAX_PIECES = 0xFFFF };
enum { MAX_KEY_BYTES = 511, PIECE_NUMBER_BYTES = 4 };
/* Fewer values are read in less time than it can take to get the GIL back. */
enum { MANY_VALUES = 64 };
enum { PIECES_AHEAD = 3, SHORT_PIECE_BYTES = 256 };

/* Memory that grows on demand. It needs no GIL. */
typedef struct {
    void *at;
    size_t bytes;
} buffer;

static bool reserve(buffer *memory, size_t bytes) {
    if (memory->at && bytes <= memory->bytes) return true;
    void *larger = realloc(memory->at, 2 * bytes + 256);
    if (larger) *memory = (buffer){larger, 2 * bytes + 256};
    return larger != NULL;
}

/* Returns the key of a value's piece. `room` holds it, unless it is the value's own key. */
static span piece_key(span key, size_t index, uint8_t room[MAX_KEY_BYTES + PIECE_NUMBER_BYTES]) {
    if (!index) return key;
    uint8_t number[PIECE_NUMBER_BYTES] = {0, 0, (uint8_t)(index >> 8), (uint8_t)index};
    append(append(room, key), (span){number, sizeof number});
    return (span){room, key.length + sizeof number};
}

static size_t piece_count(span first) {
    return first.length < HEADER_BYTES ? 0 : (size_t)little_endian(first.at + CHECKSUM_BYTES, 2);
}

/* A checksum covers the table's name, the key and the value, end to end. This starts such a text in
 * `text`, and returns where the value goes, or NULL if memory is short. */
static uint8_t *start_checked_text(buffer *text, span name, span key, size_t value_bytes) {
    if (!reserve(text, name.length + key.length + value_bytes)) return NULL;
    return append(append(text->at, name), key);
}

/* Returns the checksum of the text up to `end`, as the little-endian number of its stored bytes. */
static uint64_t checksum_of(const buffer *text, const uint8_t *end) {
    return __builtin_bswap64(xxh3_64(text->at, (size_t)(end - (const uint8_t *)text->at)));
}

/* Reading. All pieces are located first, so that the result can be allocated at its final size. */

typedef struct {
    uint64_t checksum;
    size_t pieces, length;
} located_value;

typedef struct {
    /* The pieces come from LMDB's Python binding if `get` is set, and otherwise from `cursor`. */
    PyObject *get, *table, *fetched;
    lmdb_cursor *cursor;
    span name;
    const uint8_t *keys;
    size_t count, key_bytes, total_bytes, piece_count;
    size_t current; /* the value at hand */
    buffer values, pieces, text;
} reader;

static const char NO_MEMORY[] = "does not fit in memory";

static span current_key(const reader *from) {
    return (span){from->keys + from->current * from->key_bytes, from->key_bytes};
}

/* Returns a piece, or no bytes if it is missing or a Python exception was raised. */
static span find_piece(reader *from, span key) {
    if (!from->get) return lmdb_find(from->cursor, key);
    PyObject *name = bytes_of(key);
    PyObject *found = name ? PyObject_CallFunctionObjArgs(from->get, name, Py_None, from->table, NULL) : NULL;
    span piece = found && !PyList_Append(from->fetched, found) ? span_of(found) : (span){0};
    Py_XDECREF(found);
    Py_XDECREF(name);
    return piece;
}

/* Finds the pieces of all values. Returns NULL, or what is wrong with the current value. */
static const char *locate_values(reader *from) {
    if (!reserve(&from->values, from->count * sizeof(located_value)) || !reserve(&from->pieces, 0))
        return NO_MEMORY;
    located_value *value = from->values.at;
    uint8_t room[MAX_KEY_BYTES + PIECE_NUMBER_BYTES];
    for (from->current = 0; from->current < from->count; from->current++, value++) {
        span key = current_key(from), first = find_piece(from, key);
        if (!first.length) return "is missing";
        size_t count = piece_count(first);
        if (!count) return "lacks a piece";
        if (!reserve(&from->pieces, (from->piece_count + count) * sizeof(span))) return NO_MEMORY;
        span *pieces = (span *)from->pieces.at + from->piece_count;
        pieces[0] = (span){first.at + HEADER_BYTES, first.length - HEADER_BYTES};
        *value = (located_value){little_endian(first.at, CHECKSUM_BYTES), count, pieces[0].length};
        for (size_t index = 1; index < count; index++) {
            pieces[index] = find_piece(from, piece_key(key, index, room));
            if (!pieces[index].length) return "lacks a piece";
            value->length += pieces[index].length;
        }
        from->piece_count += count;
        from->total_bytes += value->length;
    }
    return NULL;
}

/* Starts to load a piece, so that the wait for memory overlaps with hashing the ones before it. A
 * short piece has mostly been loaded with its key. */
static void prefetch_piece(span piece) {
    for (size_t at = 0; piece.length > SHORT_PIECE_BYTES && at < piece.length; at += 64)
        __builtin_prefetch(piece.at + at);
}

/* Verifies the located values and copies them to `data`. Returns as `locate_values` does. */
static const char *copy_values(reader *from, uint8_t *data, uint8_t *ends) {
    const located_value *value = from->values.at;
    const span *piece = from->pieces.at, *pieces_end = piece + from->piece_count;
    int64_t used = 0;
    for (from->current = 0; from->current < from->count; from->current++, value++) {
        uint8_t *start = start_checked_text(&from->text, from->name, current_key(from), value->length);
        if (!start) return NO_MEMORY;
        uint8_t *end = start;
        for (size_t index = 0; index < value->pieces; index++) {
            if (pieces_end - piece > PIECES_AHEAD) prefetch_piece(piece[PIECES_AHEAD]);
            end = append(end, *piece++);
        }
        if (checksum_of(&from->text, end) != value->checksum) return "fails its checksum";
        append(data + used, (span){start, value->length});
        used += (int64_t)value->length;
        if (ends) memcpy(ends + sizeof used * from->current, &used, sizeof used);
    }
    return NULL;
}

/* Returns the values end to end, or the index of a bad one and what is wrong with it. */
static PyObject *read_values(reader *from, uint8_t *ends) {
    bool frees_gil = !from->get && from->count >= MANY_VALUES;
    PyThreadState *thread = frees_gil ? PyEval_SaveThread() : NULL;
    const char *fault = locate_values(from);
    if (thread) PyEval_RestoreThread(thread);
    PyObject *data = fault ? NULL : bytes_of((span){NULL, from->total_bytes});
    if (data) {
        uint8_t *to = (uint8_t *)PyBytes_AsString(data);
        thread = frees_gil ? PyEval_SaveThread() : NULL;
        fault = copy_values(from, to, ends);
        if (thread) PyEval_RestoreThread(thread);
    }
    free(from->values.at);
    free(from->pieces.at);
    free(from->text.at);
    if (!fault) return data;
    Py_XDECREF(data);
    if (PyErr_Occurred()) return NULL;
    return fault == NO_MEMORY ? PyErr_NoMemory() : Py_BuildValue("ns", (Py_ssize_t)from->current, fault);
}

static PyObject *read_through_lmdb(reader *from, PyObject *source, uint8_t *ends) {
    from->get = PyTuple_GetItem(source, 0);
    from->table = PyTuple_GetItem(source, 1);
    if (!(from->fetched = PyList_New(0))) return NULL;
    PyObject *result = read_values(from, ends);
    Py_DECREF(from->fetched);
    return result;
}

static PyObject *read_from_map(reader *from, PyObject *source, uint8_t *ends) {
    Py_buffer file;
    unsigned long long page_bytes, root, depth;
    if (!PyArg_ParseTuple(source, "y*KKK", &file, &page_bytes, &root, &depth)) return NULL;
    size_t pages = page_bytes > LMDB_PAGE_HEADER ? (size_t)file.len / page_bytes : 0;
    lmdb_cursor cursor = {.tree = {file.buf, pages, page_bytes, root, depth}};
    from->cursor = &cursor;
    PyObject *result = read_values(from, ends);
    PyBuffer_Release(&file);
    return result;
}

PyObject *bmh_read_values(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *source, *name, *keys, *result = NULL;
    Py_ssize_t key_bytes;
    Py_buffer offsets = {0};
    if (!PyArg_ParseTuple(args, "O!SSn|w*", &PyTuple_Type, &source, &name, &keys, &key_bytes, &offsets))
        return NULL;
    Py_ssize_t count = key_bytes > 0 && key_bytes <= MAX_KEY_BYTES ? PyBytes_Size(keys) / key_bytes : -1;
    if (count < 0 || (offsets.obj && offsets.len / 8 != count + 1)) {
        PyErr_SetString(PyExc_ValueError, "the keys do not fit their length or the offsets");
    } else {
        reader from = {.name = span_of(name), .keys = span_of(keys).at, .count = (size_t)count,
                       .key_bytes = (size_t)key_bytes};
        uint8_t *ends = offsets.obj ? (uint8_t *)offsets.buf + 8 : NULL;
        result = (PyTuple_Size(source) == 2 ? read_through_lmdb : read_from_map)(&from, source, ends);
    }
    PyBuffer_Release(&offsets);
    return result;
}

/* Writing */

typedef struct {
    PyObject *replace, *appended, *shrunk;
    span name, last_key;
    size_t piece_bytes;
    buffer text;
} writer;

static bool add_pair(PyObject *list, PyObject *first, PyObject *second) {
    PyObject *pair = PyTuple_Pack(2, first, second);
    bool done = pair && !PyList_Append(list, pair);
    Py_XDECREF(pair);
    return done;
}

static bool write_piece(const writer *to, PyObject *key, PyObject *piece, bool is_first) {
    if (compare_spans(span_of(key), to->last_key) > 0) return add_pair(to->appended, key, piece);
    PyObject *old = PyObject_CallFunctionObjArgs(to->replace, key, piece, NULL);
    span was = span_of(old), now = span_of(piece);
    bool has_shrunk = is_first && (2 * now.length < was.length || piece_count(now) < piece_count(was));
    bool done = old && (!has_shrunk || add_pair(to->shrunk, key, old));
    Py_XDECREF(old);
    return done;
}

/* Frames a value and stores its pieces. Returns false if it has raised a Python exception. */
static bool write_value(writer *to, PyObject *key_object, span value) {
    size_t length = value.length + HEADER_BYTES, count = (length - 1) / to->piece_bytes + 1;
    size_t step = (length - 1) / count + 1;
    if (count > MAX_PIECES) return PyErr_Format(PyExc_OverflowError, "%zu", value.length);
    span key = span_of(key_object);
    uint8_t *text = start_checked_text(&to->text, to->name, key, value.length);
    if (!text) return PyErr_NoMemory();
    uint64_t checksum = checksum_of(&to->text, append(text, value));
    uint8_t header[HEADER_BYTES] = {[CHECKSUM_BYTES] = (uint8_t)count, (uint8_t)(count >> 8)};
    for (size_t i = 0; i < CHECKSUM_BYTES; i++) header[i] = (uint8_t)(checksum >> 8 * i);

    uint8_t room[MAX_KEY_BYTES + PIECE_NUMBER_BYTES];
    bool done = true;
    for (size_t index = 0, start = 0; done && index < count; index++) {
        size_t end = ((index + 1) * step < length ? (index + 1) * step : length) - HEADER_BYTES;
        PyObject *name = index ? bytes_of(piece_key(key, index, room)) : Py_NewRef(key_object);
        PyObject *piece = joined((span){header, index ? 0 : HEADER_BYTES}, (span){value.at + start, end - start});
        done = name && piece && write_piece(to, name, piece, !index);
        Py_XDECREF(piece);
        Py_XDECREF(name);
        start = end;
    }
    return done;
}

PyObject *bmh_write_values(PyObject *module, PyObject *args) {
    (void)module;
    writer to = {0};
    PyObject *name, *last_key, *keys, *data;
    Py_ssize_t piece_bytes;
    Py_buffer offsets;
    if (!PyArg_ParseTuple(args, "OSnSO!Sy*O!O!", &to.replace, &name, &piece_bytes, &last_key, &PyList_Type,
                          &keys, &data, &offsets, &PyList_Type, &to.appended, &PyList_Type, &to.shrunk))
        return NULL;
    to.name = span_of(name);
    to.last_key = span_of(last_key);
    to.piece_bytes = (size_t)piece_bytes;
    span all = span_of(data);
    bool done = offsets.len / 8 == PyList_Size(keys) + 1 && piece_bytes >= 2 * HEADER_BYTES;
    for (Py_ssize_t i = 0; done && i < offsets.len / 8 - 1; i++) {
        uint64_t ends[2];
        memcpy(ends, (char *)offsets.buf + 8 * i, sizeof ends);
        PyObject *key = PyList_GetItem(keys, i);
        done = span_of(key).at && span_of(key).length <= MAX_KEY_BYTES && ends[0] <= ends[1] &&
               ends[1] <= all.length && write_value(&to, key, (span){all.at + ends[0], ends[1] - ends[0]});
    }
    free(to.text.at);
    PyBuffer_Release(&offsets);
    if (!done && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the values do not fit the keys");
    return done ? Py_NewRef(Py_None) : NULL;
}
