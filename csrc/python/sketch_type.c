/* `SketchBase`, the C half of `StreamingSketch`: a sketch of the core, a lock, and a buffer of events.
 *
 * `add` appends to the buffer, which the GIL protects. Every other method takes the lock, hands the
 * buffered events to the core, and does its job, releasing the GIL if that may take long. No Python
 * code runs under the lock, so Ctrl-C cannot leave it held, and no call holds two sketches' locks. */
#include "events.h"
#include "object_types.h"

#include <float.h>
#include <math.h>

#include "../bmh.h"

/* Few enough to be retained rather than expanded at once, which folds repeats across flushes. */
#define BUFFERED_EVENTS 512
/* `add` buffers a sum sketch's weights up to this, as they cannot overflow a total (see total.h). */
#define MAX_BUFFERED_SUMMAND 0x1p63
/* A call that works on this much memory is long enough for other threads to run meanwhile. */
#define LONG_CALL_BYTES 16384

typedef struct {
    PyObject_HEAD
    bmh_sketch *sketch; /* NULL until `_core_start` */
    size_t size;
    bool sums;
    PyThread_type_lock lock;
    unsigned long forks; /* `bmh_forks` when the lock was last taken */
    event *buffer;
    size_t buffered, capacity;
} sketch_object;

/* The core is linked into the cffi module alone, so that there is one choice of back end. */
static const bmh_sketch_functions *core;
static PyTypeObject *sketch_type;

/* These three set an exception. They return NULL, which is also false. */
static PyObject *no_memory(void) {
    PyErr_SetString(PyExc_MemoryError, "not enough memory for the sketch; nothing was changed");
    return NULL;
}

static PyObject *wrong_length(void) {
    PyErr_SetString(PyExc_ValueError, "the arrays' lengths do not fit the sketch or each other");
    return NULL;
}

static PyObject *refuse_inherited_lock(void) {
    PyObject *forks = PyImport_ImportModule("bmhstream.forks");
    if (forks) Py_XDECREF(PyObject_CallMethod(forks, "refuse_inherited_lock", NULL));
    Py_XDECREF(forks);
    return NULL;
}

/* Takes the lock. Like the functions below, it returns false with an exception set if it fails. */
static bool lock(sketch_object *self) {
    if (!self->lock && !(self->lock = PyThread_allocate_lock())) return no_memory();
    if (!PyThread_acquire_lock(self->lock, NOWAIT_LOCK)) {
        /* The thread that held it at a fork does not exist in the child. */
        if (self->forks != bmh_forks) return refuse_inherited_lock();
        PyThreadState *thread = PyEval_SaveThread();
        PyThread_acquire_lock(self->lock, WAIT_LOCK);
        PyEval_RestoreThread(thread);
    }
    self->forks = bmh_forks;
    return true;
}

static void unlock(sketch_object *self) { PyThread_release_lock(self->lock); }

static void empty_buffer(sketch_object *self) {
    PyMem_Free(self->buffer);
    self->buffer = NULL;
    self->buffered = self->capacity = 0;
}

/* Hands the buffered events to the core. It keeps the GIL, so that no `add` can come between. */
static bool flush(sketch_object *self) {
    if (!self->sketch) {
        PyErr_SetString(PyExc_AttributeError, "StreamingSketch.__init__ has not been called");
        return false;
    }
    if (!self->buffered) return true;
    uint64_t ids[BUFFERED_EVENTS];
    double weights[BUFFERED_EVENTS];
    for (size_t i = 0; i < self->buffered; i++) {
        ids[i] = self->buffer[i].id;
        weights[i] = self->buffer[i].weight;
    }
    if (core->update(self->sketch, ids, weights, self->buffered, NULL) != BMH_OK) return no_memory();
    empty_buffer(self);
    return true;
}

/* Takes the lock and flushes the buffer. On failure the lock is not held. */
static bool lock_and_flush(sketch_object *self) {
    if (!lock(self)) return false;
    if (flush(self)) return true;
    unlock(self);
    return false;
}

/* Releases the GIL if a call of the core with this many new events may take long. */
static PyThreadState *release_gil_if_long(const sketch_object *self, size_t events) {
    size_t bytes = core->bytes(self->sketch) + self->size * sizeof(double) + events * sizeof(event);
    return bytes >= LONG_CALL_BYTES ? PyEval_SaveThread() : NULL;
}

static void retake_gil(PyThreadState *thread) {
    if (thread) PyEval_RestoreThread(thread);
}

static PyObject *start(PyObject *object, PyObject *packed) {
    sketch_object *self = (sketch_object *)object;
    bmh_params params;
    if (!PyBytes_Check(packed) || (size_t)PyBytes_Size(packed) != sizeof params)
        return PyErr_Format(PyExc_TypeError, "expected the bytes of a bmh_params");
    memcpy(&params, PyBytes_AsString(packed), sizeof params);
    if (!lock(self)) return NULL;
    bmh_sketch *sketch = core->new_sketch(&params);
    if (sketch) {
        core->free_sketch(self->sketch);
        empty_buffer(self);
        self->sketch = sketch;
        self->size = params.size;
        self->sums = params.sums;
    }
    unlock(self);
    return sketch ? none() : no_memory();
}

static double max_buffered_weight(const sketch_object *self) {
    return self->sums ? MAX_BUFFERED_SUMMAND : FLT_MAX;
}

static bool append(sketch_object *self, event added) {
    if (self->buffered == BUFFERED_EVENTS) {
        if (!lock_and_flush(self)) return false;
        unlock(self);
    }
    if (self->buffered == self->capacity) {
        size_t capacity = self->capacity ? 4 * self->capacity : BUFFERED_EVENTS / 64;
        event *buffer = PyMem_Realloc(self->buffer, capacity * sizeof *buffer);
        if (!buffer) return no_memory();
        self->buffer = buffer;
        self->capacity = capacity;
    }
    self->buffer[self->buffered++] = added;
    return true;
}

/* Passes the arguments of a METH_FASTCALL call on to the object's Python method `_add`. */
static PyObject *add_in_python(PyObject *self, PyObject *const *args, Py_ssize_t count,
                               PyObject *names) {
    Py_ssize_t named = names ? PyTuple_Size(names) : 0;
    PyObject *result = NULL, *method = NULL, *positional = PyTuple_New(count);
    PyObject *keywords = PyDict_New(), *name = PyUnicode_InternFromString("_add");
    bool ready = positional && keywords && name;
    for (Py_ssize_t i = 0; ready && i < count; i++)
        ready = !PyTuple_SetItem(positional, i, Py_NewRef(args[i]));
    for (Py_ssize_t i = 0; ready && i < named; i++)
        ready = !PyDict_SetItem(keywords, PyTuple_GetItem(names, i), args[count + i]);
    if (ready && (method = PyObject_GetAttr(self, name)))
        result = PyObject_Call(method, positional, keywords);
    Py_XDECREF(method);
    Py_XDECREF(name);
    Py_XDECREF(keywords);
    Py_XDECREF(positional);
    return result;
}

static PyObject *add(PyObject *object, PyObject *const *args, Py_ssize_t count, PyObject *names) {
    sketch_object *self = (sketch_object *)object;
    Py_ssize_t named = names ? PyTuple_Size(names) : 0;
    bool in_order = named ? count == 1 && named == 1 &&
                                !PyUnicode_CompareWithASCIIString(PyTuple_GetItem(names, 0), "weight")
                          : count == 1 || count == 2;
    PyObject *weight = count + named == 2 ? args[1] : NULL;
    event added;
    if (!in_order || !read_event(args[0], weight, max_buffered_weight(self), &added))
        return add_in_python(object, args, count, names);
    return append(self, added) ? none() : NULL;
}

static PyObject *try_add(PyObject *object, PyObject *const *args, Py_ssize_t count) {
    sketch_object *self = (sketch_object *)object;
    event added;
    if (count != 2 || !read_event(args[0], args[1], max_buffered_weight(self), &added))
        return Py_NewRef(Py_False);
    return append(self, added) ? Py_NewRef(Py_True) : NULL;
}

/* An array of 8-byte values. */
typedef struct {
    void *values;
    size_t length;
} column;

/* Adds events, and merges in the signature unless its values are NULL. Returns None, or the weight
 * and position of a refused event and the number of events. */
static PyObject *update_columns(sketch_object *self, column ids, column weights, column signature) {
    if (!lock_and_flush(self)) return NULL;
    if (ids.length != weights.length || (signature.values && signature.length != self->size)) {
        unlock(self);
        return wrong_length();
    }
    /* A sum sketch's totals determine its signature. */
    const double *merged = self->sums ? NULL : signature.values;
    PyThreadState *thread = release_gil_if_long(self, ids.length);
    bmh_status status = core->update(self->sketch, ids.values, weights.values, ids.length, merged);
    retake_gil(thread);
    size_t culprit = core->culprit(self->sketch);
    unlock(self);
    if (status == BMH_OK) return none();
    if (status == BMH_NO_MEMORY) return no_memory();
    /* The position is past the end if another thread mended the weight while the core read it. */
    double weight = culprit < weights.length ? ((double *)weights.values)[culprit] : NAN;
    return Py_BuildValue("dnn", weight, (Py_ssize_t)culprit, (Py_ssize_t)ids.length);
}

static column column_of_view(const Py_buffer *view) {
    return (column){view->buf, (size_t)view->len / 8};
}

static PyObject *update(PyObject *self, PyObject *args) {
    Py_buffer ids, weights, signature = {0};
    if (!PyArg_ParseTuple(args, "y*y*|z*", &ids, &weights, &signature)) return NULL;
    PyObject *result = update_columns((sketch_object *)self, column_of_view(&ids),
                                      column_of_view(&weights), column_of_view(&signature));
    PyBuffer_Release(&signature);
    PyBuffer_Release(&weights);
    PyBuffer_Release(&ids);
    return result;
}

static PyObject *new_bytes(size_t values) {
    return PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(8 * values));
}

static column column_of_bytes(PyObject *bytes) {
    if (bytes == Py_None) return (column){NULL, 0};
    return (column){PyBytes_AsString(bytes), (size_t)PyBytes_Size(bytes) / 8};
}

static PyObject *save(PyObject *object, PyObject *unused) {
    (void)unused;
    sketch_object *self = (sketch_object *)object;
    if (!lock_and_flush(self)) return NULL;
    size_t entries;
    bool has_signature;
    PyThreadState *thread = release_gil_if_long(self, 0);
    bmh_status status = core->prepare_save(self->sketch, &entries, &has_signature);
    retake_gil(thread);

    PyObject *signature = NULL, *ids = NULL, *weights = NULL;
    bool has_room = status == BMH_OK && (ids = new_bytes(entries)) && (weights = new_bytes(entries)) &&
                    (signature = has_signature ? new_bytes(self->size) : none());
    if (has_room) {
        column to[] = {column_of_bytes(ids), column_of_bytes(weights), column_of_bytes(signature)};
        thread = release_gil_if_long(self, 0);
        core->save(self->sketch, to[0].values, to[1].values, to[2].values);
        retake_gil(thread);
    }
    unlock(self);
    PyObject *saved = has_room ? PyTuple_Pack(3, signature, ids, weights) : no_memory();
    Py_XDECREF(signature);
    Py_XDECREF(weights);
    Py_XDECREF(ids);
    return saved;
}

static bool is_sketch(PyObject *other) {
    if (PyObject_TypeCheck(other, sketch_type)) return true;
    PyErr_SetString(PyExc_TypeError, "expected a StreamingSketch");
    return false;
}

static PyObject *merge(PyObject *self, PyObject *other) {
    PyObject *saved = is_sketch(other) ? save(other, NULL) : NULL;
    if (!saved) return NULL;
    column signature = column_of_bytes(PyTuple_GetItem(saved, 0));
    column ids = column_of_bytes(PyTuple_GetItem(saved, 1));
    column weights = column_of_bytes(PyTuple_GetItem(saved, 2));
    PyObject *result = update_columns((sketch_object *)self, ids, weights, signature);
    Py_DECREF(saved);
    return result;
}

static bool copy_signature(sketch_object *self, column to) {
    if (!lock_and_flush(self)) return false;
    bool fits = to.length == self->size;
    PyThreadState *thread = release_gil_if_long(self, 0);
    bool copied = fits && core->signature(self->sketch, to.values) == BMH_OK;
    retake_gil(thread);
    unlock(self);
    if (!fits) return wrong_length();
    if (!copied) return no_memory();
    return true;
}

static PyObject *write_signature(PyObject *self, PyObject *array) {
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_WRITABLE) < 0) return NULL;
    bool copied = copy_signature((sketch_object *)self, column_of_view(&view));
    PyBuffer_Release(&view);
    return copied ? none() : NULL;
}

static PyObject *count_matches(PyObject *self, PyObject *other) {
    if (!is_sketch(other)) return NULL;
    size_t size = ((sketch_object *)self)->size;
    double *ours = PyMem_Malloc(2 * size * sizeof *ours);
    if (!ours) return PyErr_NoMemory();
    double *theirs = ours + size;
    PyObject *matches = NULL;
    if (copy_signature((sketch_object *)self, (column){ours, size}) &&
        copy_signature((sketch_object *)other, (column){theirs, size}))
        matches = PyLong_FromSize_t(isinf(ours[0]) ? 0 : core->count_matches(ours, theirs, size));
    PyMem_Free(ours);
    return matches;
}

static PyObject *bytes_held(PyObject *object, PyObject *unused) {
    (void)unused;
    sketch_object *self = (sketch_object *)object;
    if (!lock(self)) return NULL;
    size_t bytes = self->buffered * sizeof(event) + (self->sketch ? core->bytes(self->sketch) : 0);
    unlock(self);
    return PyLong_FromSize_t(bytes);
}

static PyObject *retained(PyObject *object, PyObject *unused) {
    (void)unused;
    sketch_object *self = (sketch_object *)object;
    if (!lock_and_flush(self)) return NULL;
    PyThreadState *thread = release_gil_if_long(self, 0);
    size_t count = core->retained(self->sketch);
    retake_gil(thread);
    unlock(self);
    return PyLong_FromSize_t(count);
}

static PyObject *h_max(PyObject *object, PyObject *unused) {
    (void)unused;
    sketch_object *self = (sketch_object *)object;
    if (!lock_and_flush(self)) return NULL;
    double largest = core->h_max(self->sketch);
    unlock(self);
    return PyFloat_FromDouble(largest);
}

static PyObject *use_core(PyObject *unused, PyObject *address) {
    (void)unused;
    core = PyLong_AsVoidPtr(address);
    return PyErr_Occurred() ? NULL : none();
}

static void deallocate(PyObject *object) {
    sketch_object *self = (sketch_object *)object;
    /* A lock that is still held is from before a fork, and then the core's pointers may be stale. */
    if (self->lock && PyThread_acquire_lock(self->lock, NOWAIT_LOCK)) {
        core->free_sketch(self->sketch);
        unlock(self);
        PyThread_free_lock(self->lock);
    }
    PyMem_Free(self->buffer);
    free_object(object);
}

static PyMethodDef methods[] = {
    {"add", (PyCFunction)(void (*)(void))add, METH_FASTCALL | METH_KEYWORDS,
     "add($self, /, element, weight=1.0)\n--\n\n"
     "Add one event.\n\n"
     "An element that comes again keeps its LARGEST weight, unless the sketch was made with\n"
     "`repeats=\"sum\"`, where its weights add up. To count events, use `repeats=\"sum\"`."},
    {"_try_add", (PyCFunction)(void (*)(void))try_add, METH_FASTCALL, NULL},
    {"_use_core", use_core, METH_O | METH_STATIC, NULL},
    {"_core_start", start, METH_O, NULL},
    {"_core_update", update, METH_VARARGS, NULL},
    {"_core_merge", merge, METH_O, NULL},
    {"_core_save", save, METH_NOARGS, NULL},
    {"_write_signature", write_signature, METH_O, NULL},
    {"_count_matches", count_matches, METH_O, NULL},
    {"_core_retained", retained, METH_NOARGS, NULL},
    {"_core_h_max", h_max, METH_NOARGS, NULL},
    {"_bytes_held", bytes_held, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_dealloc, (void *)deallocate},
    {Py_tp_methods, methods},
    {0, NULL},
};

static PyType_Spec spec = {"bmhstream._objects.SketchBase", sizeof(sketch_object), 0,
                           Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, slots};

bool bmh_add_sketch_type(PyObject *module) { return (sketch_type = add_type(module, &spec)) != NULL; }
