/* Reads and writes a table's framed values (docs/formats.md), with no Python step for each.
 *
 * LMDB and the checksum are Python functions. Value i is data[offsets[i] .. offsets[i + 1]). */
#include "frames.h"

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

enum { CHECKSUM_BYTES = 8, FRAME_BYTES = 10, MAX_PIECES = 0xFFFF };

typedef struct {
    const char *at;
    Py_ssize_t length;
} span;

/* Empty for what is not bytes, such as the None of a missing key. */
static span span_of(PyObject *bytes) {
    if (!bytes || !PyBytes_Check(bytes)) return (span){"", 0};
    return (span){PyBytes_AsString(bytes), PyBytes_Size(bytes)};
}

static PyObject *joined(span a, span b, span c) {
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, a.length + b.length + c.length);
    if (!bytes) return NULL;
    char *to = PyBytes_AsString(bytes);
    memcpy(to, a.at, (size_t)a.length);
    memcpy(to + a.length, b.at, (size_t)b.length);
    memcpy(to + a.length + b.length, c.at, (size_t)c.length);
    return bytes;
}

static PyObject *piece_key(PyObject *key, Py_ssize_t index) {
    unsigned char number[4] = {0, 0, (unsigned char)(index >> 8), (unsigned char)index};
    return index ? joined(span_of(key), (span){(char *)number, 4}, span_of(NULL)) : Py_NewRef(key);
}

static Py_ssize_t piece_count(span first) {
    const unsigned char *count = (const unsigned char *)first.at;
    return first.length < FRAME_BYTES ? 0 : count[CHECKSUM_BYTES] | count[CHECKSUM_BYTES + 1] << 8;
}

static bool checksum(PyObject *digest, PyObject *salt, PyObject *key, span value, char *to) {
    PyObject *whole = joined(span_of(salt), span_of(key), value);
    PyObject *sum = whole ? PyObject_CallFunctionObjArgs(digest, whole, NULL) : NULL;
    bool done = span_of(sum).length == CHECKSUM_BYTES;
    if (done) memcpy(to, span_of(sum).at, CHECKSUM_BYTES);
    Py_XDECREF(sum);
    Py_XDECREF(whole);
    return done;
}

/* Appends a key's value to the `*used` bytes of `data`. Returns what is wrong with it, if anything. */
static const char *read_value(PyObject *const *args, PyObject *key, PyObject *data, Py_ssize_t *used) {
    PyObject *get = args[0], *table = args[1], *digest = args[2], *salt = args[3];
    char stored[CHECKSUM_BYTES], computed[CHECKSUM_BYTES];
    Py_ssize_t start = *used;
    for (Py_ssize_t index = 0, count = 1; index < count; index++) {
        PyObject *name = piece_key(key, index);
        PyObject *found = name ? PyObject_CallFunctionObjArgs(get, name, Py_None, table, NULL) : NULL;
        span piece = span_of(found);
        bool is_there = piece.length && (index || (count = piece_count(piece)));
        if (is_there && !index) {
            memcpy(stored, piece.at, CHECKSUM_BYTES);
            piece = (span){piece.at + FRAME_BYTES, piece.length - FRAME_BYTES};
        }
        Py_ssize_t end = *used + piece.length;
        if (is_there && end > PyByteArray_Size(data)) is_there = !PyByteArray_Resize(data, 2 * end);
        if (is_there) memcpy(PyByteArray_AsString(data) + *used, piece.at, (size_t)piece.length);
        *used = end;
        Py_XDECREF(found);
        Py_XDECREF(name);
        if (!is_there) return index || piece.length ? "lacks a piece" : "is missing";
    }
    span value = {PyByteArray_AsString(data) + start, *used - start};
    bool agrees = checksum(digest, salt, key, value, computed) && !memcmp(stored, computed, CHECKSUM_BYTES);
    return agrees ? NULL : "fails its checksum";
}

PyObject *bmh_read_values(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *source[4], *keys, *result = NULL;
    Py_buffer offsets;
    if (!PyArg_ParseTuple(args, "OOOSO!w*", source, source + 1, source + 2, source + 3, &PyList_Type,
                          &keys, &offsets))
        return NULL;
    PyObject *data = PyByteArray_FromStringAndSize(NULL, 0);
    const char *fault = NULL;
    Py_ssize_t used = 0, i = 0;
    for (; data && !fault && i < offsets.len / 8 - 1 && i < PyList_Size(keys); i++) {
        fault = read_value(source, PyList_GetItem(keys, i), data, &used);
        memcpy((char *)offsets.buf + 8 * (i + 1), &(int64_t){used}, 8);
    }
    if (!PyErr_Occurred())
        result = fault ? Py_BuildValue("ns", i - 1, fault)
                       : PyBytes_FromStringAndSize(PyByteArray_AsString(data), used);
    Py_XDECREF(data);
    PyBuffer_Release(&offsets);
    return result;
}

typedef struct {
    PyObject *replace, *digest, *salt, *last, *appended, *untidy;
    Py_ssize_t piece_bytes;
} writer;

static bool add_pair(PyObject *list, PyObject *first, PyObject *second) {
    PyObject *pair = PyTuple_Pack(2, first, second);
    bool done = pair && !PyList_Append(list, pair);
    Py_XDECREF(pair);
    return done;
}

static bool write_piece(const writer *to, PyObject *key, PyObject *piece, bool is_first) {
    int is_beyond = PyObject_RichCompareBool(key, to->last, Py_GT);
    if (is_beyond) return is_beyond > 0 && add_pair(to->appended, key, piece);
    PyObject *old = PyObject_CallFunctionObjArgs(to->replace, key, piece, NULL);
    span was = span_of(old), now = span_of(piece);
    bool has_shrunk = is_first && (2 * now.length < was.length || piece_count(now) < piece_count(was));
    bool done = old && (!has_shrunk || add_pair(to->untidy, key, old));
    Py_XDECREF(old);
    return done;
}

static bool write_value(const writer *to, PyObject *key, span value) {
    Py_ssize_t length = value.length + FRAME_BYTES, count = (length - 1) / to->piece_bytes + 1;
    Py_ssize_t step = (length - 1) / count + 1;
    if (count > MAX_PIECES) return PyErr_Format(PyExc_OverflowError, "%zd", value.length);
    unsigned char frame[FRAME_BYTES] = {[CHECKSUM_BYTES] = (unsigned char)count, (unsigned char)(count >> 8)};
    bool done = checksum(to->digest, to->salt, key, value, (char *)frame);
    for (Py_ssize_t index = 0, start = 0; done && index < count; index++) {
        Py_ssize_t end = ((index + 1) * step < length ? (index + 1) * step : length) - FRAME_BYTES;
        span head = {(char *)frame, index ? 0 : FRAME_BYTES}, part = {value.at + start, end - start};
        PyObject *name = piece_key(key, index), *piece = joined(head, part, span_of(NULL));
        done = name && piece && write_piece(to, name, piece, !index);
        Py_XDECREF(piece);
        Py_XDECREF(name);
        start = end;
    }
    return done;
}

PyObject *bmh_write_values(PyObject *module, PyObject *args) {
    (void)module;
    writer to;
    PyObject *keys, *data;
    Py_buffer offsets;
    if (!PyArg_ParseTuple(args, "OOSnSO!Sy*O!O!", &to.replace, &to.digest, &to.salt, &to.piece_bytes,
                          &to.last, &PyList_Type, &keys, &data, &offsets, &PyList_Type,
                          &to.appended, &PyList_Type, &to.untidy))
        return NULL;
    span all = span_of(data);
    bool done = offsets.len / 8 == PyList_Size(keys) + 1 && to.piece_bytes >= 2 * FRAME_BYTES;
    for (Py_ssize_t i = 0; done && i < offsets.len / 8 - 1; i++) {
        int64_t ends[2];
        memcpy(ends, (char *)offsets.buf + 8 * i, sizeof ends);
        PyObject *key = PyList_GetItem(keys, i);
        done = key && 0 <= ends[0] && ends[0] <= ends[1] && ends[1] <= all.length &&
               write_value(&to, key, (span){all.at + ends[0], ends[1] - ends[0]});
    }
    PyBuffer_Release(&offsets);
    if (!done && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the values do not fit the keys");
    return done ? Py_NewRef(Py_None) : NULL;
}
