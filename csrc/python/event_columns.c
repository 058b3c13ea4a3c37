/* `EventColumns`, the C half of `PendingChanges`: the keyed events of a batch, in growing columns.
 *
 * Nothing here releases the GIL or runs Python code while it changes the columns. So each change is
 * atomic for threads, forks and Ctrl-C, and needs no lock. */
#include "events.h"
#include "object_types.h"

#include <float.h>
#include <structmember.h>

/* As in columns/plain_columns.py. */
#define MAX_KEY_BYTES 4096

enum { CODES, IDS, WEIGHTS, STEPS, COLUMNS };

typedef struct {
    PyObject_HEAD
    PyObject *codes;            /* a dict from each key to its code */
    PyObject *columns[COLUMNS]; /* bytearrays of 8-byte values, with room for `capacity` */
    char *values[COLUMNS];      /* their contents */
    Py_ssize_t count, capacity;
    bool timed;          /* whether the column of steps is in use */
    bool taken;          /* whether `_take` has been called */
    unsigned long forks; /* `bmh_forks` when the columns were made */
} event_columns;

/* Makes room for more events. Returns false with an exception set if memory is short. */
static bool reserve(event_columns *self, Py_ssize_t more) {
    if (self->count + more <= self->capacity) return true;
    Py_ssize_t capacity = 2 * self->count + more + 15;
    for (int i = 0; i < (self->timed ? COLUMNS : STEPS); i++) {
        if (!self->columns[i] && !(self->columns[i] = PyByteArray_FromStringAndSize(NULL, 0)))
            return false;
        if (PyByteArray_Resize(self->columns[i], 8 * capacity) < 0) return false;
        self->values[i] = PyByteArray_AsString(self->columns[i]);
    }
    self->capacity = capacity;
    return true;
}

static void *next_value(event_columns *self, int column) {
    return self->values[column] + 8 * self->count;
}

/* Returns the key's code, or -1 if the key is new. The key must be exactly a `str`. */
static int64_t known_code(const event_columns *self, PyObject *key) {
    PyObject *code = PyDict_GetItemWithError(self->codes, key);
    return code ? PyLong_AsSsize_t(code) : -1;
}

/* Gives a new key the next code. Returns -1 with an exception set if memory is short. */
static int64_t new_code(event_columns *self, PyObject *key) {
    Py_ssize_t code = PyDict_Size(self->codes);
    PyObject *number = PyLong_FromSsize_t(code);
    if (!number || PyDict_SetItem(self->codes, key, number) < 0) code = -1;
    Py_XDECREF(number);
    return code;
}

/* Returns the code of a valid key, or -1 with an exception set. */
static int64_t code_of(event_columns *self, PyObject *key) {
    /* A subclass of `str` could run Python code when it is hashed, so it is copied. */
    PyObject *text = PyUnicode_FromObject(key);
    if (!text) return -1;
    int64_t code = known_code(self, text);
    if (code < 0) code = new_code(self, text);
    Py_DECREF(text);
    return code;
}

/* Appends an event, for which there must be room. */
static void append(event_columns *self, int64_t code, event added, int64_t step) {
    memcpy(next_value(self, CODES), &code, 8);
    memcpy(next_value(self, IDS), &added.id, 8);
    memcpy(next_value(self, WEIGHTS), &added.weight, 8);
    if (self->timed) memcpy(next_value(self, STEPS), &step, 8);
    self->count++;
}

/* Returns the key as a new reference to a `str`, or NULL unless it is a `str` or a 64-bit `int`. */
static PyObject *plain_key(PyObject *key) {
    if (PyUnicode_CheckExact(key)) return Py_NewRef(key);
    if (!PyLong_CheckExact(key)) return NULL;
    int overflow;
    long long number = PyLong_AsLongLongAndOverflow(key, &overflow);
    return overflow ? NULL : PyUnicode_FromFormat("%lld", number);
}

/* Returns the code of a `str` key if it is valid, and otherwise -1, perhaps with an exception set. */
static int64_t checked_code(event_columns *self, PyObject *key) {
    int64_t code = known_code(self, key);
    if (code >= 0) return code;
    Py_ssize_t length;
    bool valid = PyUnicode_AsUTF8AndSize(key, &length) && length > 0 && length <= MAX_KEY_BYTES;
    return valid ? new_code(self, key) : -1;
}

static PyObject *try_add(PyObject *object, PyObject *const *args, Py_ssize_t count) {
    event_columns *self = (event_columns *)object;
    /* After a fork the caller has to check its lock, which a thread of the parent may have held. */
    bool is_open = !self->taken && !self->timed && self->forks == bmh_forks;
    event added;
    if (!is_open || count != 3 || !read_event(args[1], args[2], FLT_MAX, &added))
        return Py_NewRef(Py_False);
    PyObject *key = plain_key(args[0]);
    int64_t code = key && reserve(self, 1) ? checked_code(self, key) : -1;
    Py_XDECREF(key);
    if (code < 0) {
        PyErr_Clear();
        return Py_NewRef(Py_False);
    }
    append(self, code, added, 0);
    return Py_NewRef(Py_True);
}

static PyObject *append_event(PyObject *object, PyObject *args) {
    event_columns *self = (event_columns *)object;
    PyObject *key;
    unsigned long long id;
    double weight;
    long long step;
    if (!PyArg_ParseTuple(args, "UKdL", &key, &id, &weight, &step)) return NULL;
    int64_t code = reserve(self, 1) ? code_of(self, key) : -1;
    if (code < 0) return NULL;
    append(self, code, (event){id, weight}, step);
    return none();
}

static PyObject *append_bag(PyObject *object, PyObject *args) {
    event_columns *self = (event_columns *)object;
    PyObject *key;
    Py_buffer ids, weights;
    if (!PyArg_ParseTuple(args, "Uy*y*", &key, &ids, &weights)) return NULL;
    int64_t code = -1;
    if (ids.len != weights.len)
        PyErr_SetString(PyExc_ValueError, "the arrays' lengths do not fit each other");
    else if (reserve(self, ids.len / 8))
        code = code_of(self, key);
    for (Py_ssize_t i = 0; code >= 0 && i < ids.len / 8; i++) {
        event added;
        memcpy(&added.id, (char *)ids.buf + 8 * i, 8);
        memcpy(&added.weight, (char *)weights.buf + 8 * i, 8);
        append(self, code, added, 0);
    }
    PyBuffer_Release(&weights);
    PyBuffer_Release(&ids);
    return code < 0 ? NULL : PyLong_FromLongLong(code);
}

static PyObject *codes_of(PyObject *self, PyObject *keys) {
    Py_ssize_t count = PyList_Size(keys);
    PyObject *codes = count < 0 ? NULL : PyBytes_FromStringAndSize(NULL, 8 * count);
    for (Py_ssize_t i = 0; codes && i < count; i++) {
        int64_t code = code_of((event_columns *)self, PyList_GetItem(keys, i));
        memcpy(PyBytes_AsString(codes) + 8 * i, &code, 8);
        if (code < 0) Py_CLEAR(codes);
    }
    return codes;
}

static PyObject *take(PyObject *object, PyObject *unused) {
    (void)unused;
    event_columns *self = (event_columns *)object;
    /* Detached first, as creating a container can run the garbage collector, and so any code. */
    PyObject *columns[COLUMNS];
    Py_ssize_t count = self->count;
    memcpy(columns, self->columns, sizeof columns);
    memset(self->columns, 0, sizeof columns);
    self->count = self->capacity = 0;
    self->taken = true;

    bool ready = true;
    for (int i = 0; ready && i < COLUMNS; i++)
        ready = columns[i] ? !PyByteArray_Resize(columns[i], 8 * count)
                           : (columns[i] = PyByteArray_FromStringAndSize(NULL, 0)) != NULL;
    PyObject *taken = ready ? Py_BuildValue("NOOOO", PyDict_Keys(self->codes), columns[CODES],
                                            columns[IDS], columns[WEIGHTS], columns[STEPS])
                            : NULL;
    for (int i = 0; i < COLUMNS; i++) Py_XDECREF(columns[i]);
    return taken;
}

static PyObject *new_columns(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *self = PyType_GenericNew(type, args, keywords);
    if (self && !(((event_columns *)self)->codes = PyDict_New())) Py_CLEAR(self);
    return self;
}

static int start_columns(PyObject *object, PyObject *args, PyObject *keywords) {
    (void)keywords;
    event_columns *self = (event_columns *)object;
    int timed;
    if (!PyArg_ParseTuple(args, "p", &timed)) return -1;
    self->timed = timed;
    self->count = self->capacity = 0;
    self->forks = bmh_forks;
    return 0;
}

static void deallocate(PyObject *object) {
    event_columns *self = (event_columns *)object;
    Py_XDECREF(self->codes);
    for (int i = 0; i < COLUMNS; i++) Py_XDECREF(self->columns[i]);
    free_object(object);
}

static PyMethodDef methods[] = {
    {"try_add", (PyCFunction)(void (*)(void))try_add, METH_FASTCALL, NULL},
    {"add", append_event, METH_VARARGS, NULL},
    {"_add_bag", append_bag, METH_VARARGS, NULL},
    {"_codes_of", codes_of, METH_O, NULL},
    {"_take", take, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyMemberDef members[] = {
    {"_timed", T_BOOL, offsetof(event_columns, timed), READONLY, NULL},
    {NULL, 0, 0, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, (void *)new_columns},
    {Py_tp_init, (void *)start_columns},
    {Py_tp_dealloc, (void *)deallocate},
    {Py_tp_methods, methods},
    {Py_tp_members, members},
    {0, NULL},
};

static PyType_Spec spec = {"bmhstream._objects.EventColumns", sizeof(event_columns), 0,
                           Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, slots};

bool bmh_add_columns_type(PyObject *module) { return add_type(module, &spec) != NULL; }
