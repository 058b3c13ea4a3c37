/* Searches and extends the blocks of the key directory (docs/formats.md). No stored byte is trusted.
 *
 * A block is the msgpack list [start, names, slots]. Its names ascend, from `start` on. */
#include "names.h"

#include <stdlib.h>

#include "spans.h"

enum { MISSING = -1 };

/* Reads the few kinds of msgpack that a block has. After an error it only gives zeros. */
typedef struct {
    const uint8_t *at, *end;
    bool failed;
} reader;

/* The first tag of each kind, which is followed by a number of 1 byte; the next two tags have 2 and
 * 4 bytes. msgpack has no list with a 1-byte length, so LIST is the tag before that for 2 bytes. */
enum { BIN = 0xc4, NUMBER = 0xcc, LIST = 0xdb };

static inline const uint8_t *skip(reader *from, size_t bytes) {
    if (__builtin_expect(from->failed || bytes > (size_t)(from->end - from->at), false)) {
        from->failed = true;
        return NULL;
    }
    return (from->at += bytes) - bytes;
}

static inline uint32_t big_endian(reader *from, size_t bytes) {
    uint32_t number = 0;
    for (const uint8_t *at = skip(from, bytes); at && bytes--;) number = number << 8 | *at++;
    return number;
}

/* Reads a number that follows its tag, or that is in the tag for `shorts` tags from `first_short` on. */
static inline uint32_t tagged(reader *from, uint32_t kind, uint32_t first_short, uint32_t shorts) {
    uint32_t tag = big_endian(from, 1);
    if (tag == kind) return big_endian(from, 1);
    if (tag == kind + 1) return big_endian(from, 2);
    if (tag == kind + 2) return big_endian(from, 4);
    from->failed |= tag - first_short >= shorts;
    return from->failed ? 0 : tag - first_short;
}

static inline uint32_t read_list_length(reader *from) { return tagged(from, LIST, 0x90, 16); }
static inline uint32_t read_slot(reader *from) { return tagged(from, NUMBER, 0, 128); }

static inline span read_name(reader *from) {
    size_t length = tagged(from, BIN, 0, 0);
    const uint8_t *text = skip(from, length);
    return (span){text, text ? length : 0};
}

/* A block's contents. `names[i]` and `slots[i]` are where an item begins, or for `count` where all end. */
typedef struct {
    span start;
    size_t count;
    const uint8_t **names, **slots;
} block;

/* Returns false if the block is malformed, or with an exception set if memory is short. Either way,
 * the caller frees `to->names`. */
static bool parse_block(span bytes, block *to) {
    reader from = {bytes.at, bytes.at + bytes.length, false};
    to->names = NULL;
    if (read_list_length(&from) != 3) return false;
    to->start = read_name(&from);
    size_t count = to->count = read_list_length(&from);
    if (count > bytes.length) return false;
    const uint8_t **names = to->names = malloc(2 * (count + 1) * sizeof *names);
    if (!names) return PyErr_NoMemory();
    const uint8_t **slots = to->slots = names + count + 1;
    for (size_t i = 0; i < count; i++) {
        names[i] = from.at;
        read_name(&from);
    }
    names[count] = from.at;
    if (read_list_length(&from) != count) return false;
    for (size_t i = 0; i < count; i++) {
        slots[i] = from.at;
        read_slot(&from);
    }
    slots[count] = from.at;
    return !from.failed;
}

static span name_at(const block *in, size_t index) {
    return read_name(&(reader){in->names[index], in->names[index + 1], false});
}

/* Returns the index of the first name, from `low` on, that does not sort before `name`. */
static size_t place_of(const block *in, size_t low, span name) {
    for (size_t high = in->count; low < high;) {
        size_t middle = (low + high) / 2;
        if (compare_spans(name_at(in, middle), name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static int64_t slot_of(const block *in, span name) {
    size_t index = place_of(in, 0, name);
    if (index == in->count || compare_spans(name_at(in, index), name)) return MISSING;
    return read_slot(&(reader){in->slots[index], in->slots[index + 1], false});
}

/* What each function returns for a broken block, unless an exception is on its way. */
static PyObject *refusal(void) { return PyErr_Occurred() ? NULL : Py_NewRef(Py_None); }

/* Looking up */

typedef struct {
    span name;
    int64_t index;
} wanted_name;

static int compare_wanted(const void *a, const void *b) {
    return compare_spans(((const wanted_name *)a)->name, ((const wanted_name *)b)->name);
}

/* Fetches the block of the first name, and looks up as many of the sorted names as belong in it.
 * Returns their number, or 0 if the block is broken or an exception was raised. */
static size_t search_block(PyObject *first_from, const wanted_name *wanted, size_t count, int64_t *slots) {
    /* A block is stored under the first name that is too great for it. */
    PyObject *after = joined(wanted->name, (span){(const uint8_t *)"", 1});
    PyObject *found = after ? PyObject_CallFunctionObjArgs(first_from, after, NULL) : NULL;
    PyObject *stop, *value;
    block in = {0};
    size_t done = 0;
    if (found && PyArg_ParseTuple(found, "SS", &stop, &value) && parse_block(span_of(value), &in) &&
        compare_spans(in.start, wanted->name) <= 0) {
        span limit = span_of(stop);
        for (; done < count && compare_spans(wanted[done].name, limit) < 0; done++)
            slots[wanted[done].index] = slot_of(&in, wanted[done].name);
    }
    free(in.names);
    Py_XDECREF(found);
    Py_XDECREF(after);
    return done;
}

PyObject *bmh_find_name(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *first_from, *name;
    if (!PyArg_ParseTuple(args, "OS", &first_from, &name)) return NULL;
    int64_t slot = MISSING;
    bool done = search_block(first_from, &(wanted_name){span_of(name), 0}, 1, &slot);
    return done ? PyLong_FromLongLong(slot) : refusal();
}

/* Returns the names in ascending order, or NULL with an exception set. The caller frees them. */
static wanted_name *sorted_names(PyObject *names, size_t count) {
    wanted_name *wanted = malloc((count + 1) * sizeof *wanted);
    if (!wanted) return (void *)PyErr_NoMemory();
    bool ascend = true;
    for (size_t i = 0; i < count; i++) {
        wanted[i] = (wanted_name){span_of(PyTuple_GetItem(names, (Py_ssize_t)i)), (int64_t)i};
        ascend = ascend && (!i || compare_wanted(wanted + i - 1, wanted + i) <= 0);
    }
    if (!ascend) qsort(wanted, count, sizeof *wanted, compare_wanted);
    return wanted;
}

PyObject *bmh_find_names(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *first_from, *names, *result = NULL;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "OO!w*", &first_from, &PyTuple_Type, &names, &out)) return NULL;
    size_t count = (size_t)PyTuple_Size(names);
    wanted_name *wanted = NULL;
    if ((size_t)out.len != 2 * count * sizeof(int64_t) || (uintptr_t)out.buf % sizeof(int64_t)) {
        PyErr_SetString(PyExc_ValueError, "the array does not fit the names");
    } else if ((wanted = sorted_names(names, count))) {
        int64_t *slots = out.buf, *order = slots + count;
        for (size_t i = 0; i < count; i++) order[i] = wanted[i].index;
        size_t done = 0, more = 1;
        while (done < count && more) done += more = search_block(first_from, wanted + done, count - done, slots);
        result = more ? Py_NewRef(Py_True) : refusal();
    }
    free(wanted);
    PyBuffer_Release(&out);
    return result;
}

/* Inserting */

static uint8_t *put_tagged(uint8_t *to, uint32_t kind, size_t number) {
    uint32_t power = number > 0xFFFF ? 2 : number > 0xFF || kind == LIST;
    *to++ = (uint8_t)(kind + power);
    for (uint32_t byte = 1u << power; byte--;) *to++ = (uint8_t)(number >> 8 * byte);
    return to;
}

static uint8_t *put_range(uint8_t *to, const uint8_t *start, const uint8_t *end) {
    return append(to, (span){start, (size_t)(end - start)});
}

/* Writes the block's list of names with the new ones merged in or, given their slots, that of slots. */
static uint8_t *put_merged(uint8_t *to, const block *in, PyObject *new_names, const uint8_t *new_slots) {
    const uint8_t **items = new_slots ? in->slots : in->names;
    size_t added = (size_t)PyList_Size(new_names), copied = 0;
    to = put_tagged(to, LIST, in->count + added);
    for (size_t i = 0; i < added; i++) {
        span name = span_of(PyList_GetItem(new_names, (Py_ssize_t)i));
        size_t place = place_of(in, copied, name);
        to = put_range(to, items[copied], items[place]);
        copied = place;
        int64_t slot = 0;
        if (new_slots) memcpy(&slot, new_slots + i * sizeof slot, sizeof slot);
        to = new_slots ? put_tagged(to, NUMBER, (uint32_t)slot) : append(put_tagged(to, BIN, name.length), name);
    }
    return put_range(to, items[copied], items[in->count]);
}

static PyObject *with_names(span bytes, const block *in, PyObject *names, const uint8_t *slots) {
    enum { MOST_TAG_BYTES = 5 }; /* each list and each new name and slot has a tag */
    size_t room = bytes.length + 2 * MOST_TAG_BYTES;
    for (Py_ssize_t i = 0; i < PyList_Size(names); i++)
        room += span_of(PyList_GetItem(names, i)).length + 2 * MOST_TAG_BYTES;
    uint8_t *start = malloc(room);
    if (!start) return PyErr_NoMemory();
    uint8_t *end = put_range(start, bytes.at, in->start.at + in->start.length);
    end = put_merged(put_merged(end, in, names, NULL), in, names, slots);
    PyObject *result = bytes_of((span){start, (size_t)(end - start)});
    free(start);
    return result;
}

PyObject *bmh_insert_names(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *value, *names, *result = NULL;
    Py_buffer slots;
    if (!PyArg_ParseTuple(args, "SO!y*", &value, &PyList_Type, &names, &slots)) return NULL;
    block in = {0};
    if (!slots.len || slots.len / 8 != PyList_Size(names))
        PyErr_SetString(PyExc_ValueError, "the slots do not fit the names");
    else
        result = parse_block(span_of(value), &in) ? with_names(span_of(value), &in, names, slots.buf) : refusal();
    free(in.names);
    PyBuffer_Release(&slots);
    return result;
}
