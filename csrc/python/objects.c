/* Reads Python's own strings and numbers, which cffi cannot do without a Python step for each.
 *
 * Only the plain cases are handled here. For anything else a function says how far it got, and the
 * Python caller converts the value or explains what is wrong with it. The GIL is never released,
 * which makes `add` and `_take` atomic. */
#include <Python.h>
#include <structmember.h>

#include "../text_id.h"
#include "frames.h"

/* Few enough to be retained rather than expanded at once, which folds repeats across flushes. */
#define BUFFERED_EVENTS 512

typedef struct {
    uint64_t id;
    double weight;
} event;

/* The headers of Python 3.12 on leave the count alone in Py_RETURN_NONE, even for 3.11's ABI. */
static PyObject *none(void) { return Py_NewRef(Py_None); }

static bool no_error(void) {
    if (!PyErr_Occurred()) return true;
    PyErr_Clear();
    return false;
}

static bool read_element(PyObject *element, void *to) {
    uint64_t *id = to;
    const char *text;
    Py_ssize_t length;
    if (PyUnicode_CheckExact(element) || PyUnicode_Check(element)) {
        text = PyUnicode_AsUTF8AndSize(element, &length);
        if (!text) return no_error();
    } else if (PyLong_CheckExact(element)) {
        int overflow;
        *id = (uint64_t)PyLong_AsLongLongAndOverflow(element, &overflow);
        if (!overflow) return true;
        *id = PyLong_AsUnsignedLongLong(element);
        return no_error();
    } else if (PyBytes_Check(element)) {
        text = PyBytes_AsString(element);
        length = PyBytes_Size(element);
    } else {
        return false;
    }
    *id = text_id((const uint8_t *)text, (size_t)length);
    return true;
}

static bool read_weight(PyObject *number, void *to) {
    double *weight = to;
    if (PyFloat_Check(number)) {
        *weight = PyFloat_AsDouble(number);
        return true;
    }
    if (!PyLong_CheckExact(number)) return false;
    *weight = PyLong_AsDouble(number);
    return *weight != -1 || no_error();
}

typedef struct {
    PyObject_HEAD
    event *events;
    Py_ssize_t count, capacity;
    double max_weight;
} event_buffer;

/* False if the event is not a plain, valid one, or if there is no room. */
static bool push(event_buffer *buffer, PyObject *element, PyObject *weight) {
    event added = {.weight = 1};
    if (!read_element(element, &added.id) || (weight && !read_weight(weight, &added.weight)) ||
        !(added.weight >= 0 && added.weight <= buffer->max_weight))
        return false;
    if (buffer->count == buffer->capacity) {
        if (buffer->count >= BUFFERED_EVENTS) return false;
        Py_ssize_t capacity = buffer->capacity ? 4 * buffer->capacity : 8;
        event *events = PyMem_Realloc(buffer->events, (size_t)capacity * sizeof *events);
        if (!events) return false;
        buffer->events = events;
        buffer->capacity = capacity;
    }
    buffer->events[buffer->count++] = added;
    return true;
}

static PyObject *add(PyObject *self, PyObject *const *args, Py_ssize_t count, PyObject *names) {
    Py_ssize_t named = names ? PyTuple_Size(names) : 0;
    bool in_order = named ? count == 1 && named == 1 &&
                                !PyUnicode_CompareWithASCIIString(PyTuple_GetItem(names, 0), "weight")
                          : count == 1 || count == 2;
    if (in_order && push((event_buffer *)self, args[0], count + named == 2 ? args[1] : NULL))
        return none();

    PyObject *result = NULL, *method = NULL, *positional = PyTuple_New(count);
    PyObject *keywords = PyDict_New();
    bool ready = positional && keywords;
    for (Py_ssize_t i = 0; ready && i < count; i++)
        ready = !PyTuple_SetItem(positional, i, Py_NewRef(args[i]));
    for (Py_ssize_t i = 0; ready && i < named; i++)
        ready = !PyDict_SetItem(keywords, PyTuple_GetItem(names, i), args[count + i]);
    if (ready && (method = PyObject_GetAttrString(self, "_add")))
        result = PyObject_Call(method, positional, keywords);
    Py_XDECREF(method);
    Py_XDECREF(keywords);
    Py_XDECREF(positional);
    return result;
}

static PyObject *try_push(PyObject *self, PyObject *args) {
    PyObject *element, *weight;
    if (!PyArg_UnpackTuple(args, "_push", 2, 2, &element, &weight)) return NULL;
    return PyBool_FromLong(push((event_buffer *)self, element, weight));
}

static PyObject *take(PyObject *self, PyObject *columns) {
    event_buffer *buffer = (event_buffer *)self;
    Py_ssize_t n = buffer->count;
    if (!PyByteArray_Check(columns)) return PyErr_Format(PyExc_TypeError, "expected a bytearray");
    if (PyByteArray_Resize(columns, n * (Py_ssize_t)sizeof(event)) < 0) return NULL;
    char *to = PyByteArray_AsString(columns);
    for (Py_ssize_t i = 0; i < n; i++) {
        memcpy(to + 8 * i, &buffer->events[i].id, 8);
        memcpy(to + 8 * (n + i), &buffer->events[i].weight, 8);
    }
    PyMem_Free(buffer->events);
    buffer->events = NULL;
    buffer->count = buffer->capacity = 0;
    return none();
}

static void free_buffer(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyMem_Free(((event_buffer *)self)->events);
    ((freefunc)PyType_GetSlot(type, Py_tp_free))(self);
    Py_DECREF(type);
}

static PyMethodDef buffer_methods[] = {
    {"add", (PyCFunction)(void (*)(void))add, METH_FASTCALL | METH_KEYWORDS,
     "add($self, /, element, weight=1.0)\n--\n\n"
     "Add one event.\n\n"
     "An element that comes again keeps its LARGEST weight, unless the sketch was made with\n"
     "`repeats=\"sum\"`, where its weights add up. To count events, use `repeats=\"sum\"`."},
    {"_push", try_push, METH_VARARGS, NULL},
    {"_take", take, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyMemberDef buffer_members[] = {
    {"_pushed", T_PYSSIZET, offsetof(event_buffer, count), READONLY, NULL},
    {"_max_pushed_weight", T_DOUBLE, offsetof(event_buffer, max_weight), 0, NULL},
    {NULL, 0, 0, 0, NULL},
};

static PyType_Slot buffer_slots[] = {
    {Py_tp_dealloc, (void *)free_buffer},
    {Py_tp_methods, buffer_methods},
    {Py_tp_members, buffer_members},
    {0, NULL},
};

static PyType_Spec buffer_spec = {"bmhstream._objects.EventBuffer", sizeof(event_buffer), 0,
                                  Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, buffer_slots};

static PyObject *read_list(PyObject *args, bool (*read)(PyObject *, void *)) {
    PyObject *list;
    Py_buffer out;
    Py_ssize_t at;
    if (!PyArg_ParseTuple(args, "O!w*n", &PyList_Type, &list, &out, &at)) return NULL;
    Py_ssize_t end = PyList_Size(list) < out.len / 8 ? PyList_Size(list) : out.len / 8;
    while (at >= 0 && at < end && read(PyList_GetItem(list, at), (char *)out.buf + 8 * at)) at++;
    PyBuffer_Release(&out);
    return PyLong_FromSsize_t(at);
}

static PyObject *read_elements(PyObject *module, PyObject *args) {
    (void)module;
    return read_list(args, read_element);
}

static PyObject *read_weights(PyObject *module, PyObject *args) {
    (void)module;
    return read_list(args, read_weight);
}

static PyObject *plain_id(PyObject *module, PyObject *element) {
    (void)module;
    uint64_t id;
    if (!read_element(element, &id)) return none();
    return PyLong_FromUnsignedLongLong(id);
}

static PyMethodDef functions[] = {
    {"plain_id", plain_id, METH_O, NULL},
    {"read_elements", read_elements, METH_VARARGS, NULL},
    {"read_weights", read_weights, METH_VARARGS, NULL},
    {"read_values", bmh_read_values, METH_VARARGS, NULL},
    {"write_values", bmh_write_values, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "bmhstream._objects",
                                 .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__objects(void) {
    PyObject *module = PyModule_Create(&definition), *type = PyType_FromSpec(&buffer_spec);
    if (module && PyModule_AddObjectRef(module, "EventBuffer", type) < 0) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
