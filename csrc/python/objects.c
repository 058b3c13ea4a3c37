/* Reads Python's own strings and numbers, which cffi cannot do without a Python step for each.
 *
 * Only the plain cases are handled here. For anything else a function says how far it got, and the
 * Python caller converts the value or explains what is wrong with it. The GIL is never released,
 * which makes `push` and `take` atomic. */
#include <Python.h>
#include <float.h>

#include "../text_id.h"

/* Few enough to be retained rather than expanded at once, which folds repeats across flushes. */
#define BUFFERED_EVENTS 512

typedef struct {
    uint64_t id;
    double weight;
} event;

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

static PyObject *push(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    (void)module;
    if (count != 4 || !PyByteArray_Check(args[0]) || !PyFloat_Check(args[3]))
        return PyErr_Format(PyExc_TypeError, "expected a bytearray, element, weight and float");
    event added;
    Py_ssize_t used = PyByteArray_Size(args[0]);
    if (used >= BUFFERED_EVENTS * (Py_ssize_t)sizeof added || !read_element(args[1], &added.id) ||
        !read_weight(args[2], &added.weight) ||
        !(added.weight >= 0 && added.weight <= PyFloat_AsDouble(args[3])))
        Py_RETURN_FALSE;
    if (PyByteArray_Resize(args[0], used + (Py_ssize_t)sizeof added) < 0) return NULL;
    memcpy(PyByteArray_AsString(args[0]) + used, &added, sizeof added);
    Py_RETURN_TRUE;
}

static PyObject *take(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *pushed, *columns;
    if (!PyArg_ParseTuple(args, "YY", &pushed, &columns)) return NULL;
    size_t n = (size_t)PyByteArray_Size(pushed) / sizeof(event);
    if (PyByteArray_Resize(columns, (Py_ssize_t)(n * sizeof(event))) < 0) return NULL;
    const char *from = PyByteArray_AsString(pushed);
    char *to = PyByteArray_AsString(columns);
    for (size_t i = 0; i < n; i++) {
        memcpy(to + 8 * i, from + i * sizeof(event) + offsetof(event, id), 8);
        memcpy(to + 8 * (n + i), from + i * sizeof(event) + offsetof(event, weight), 8);
    }
    if (PyByteArray_Resize(pushed, 0) < 0) {
        memset(to, 0, n * sizeof(event)); /* the events are still in `pushed` */
        return NULL;
    }
    Py_RETURN_NONE;
}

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

static PyMethodDef functions[] = {
    {"push", (PyCFunction)(void (*)(void))push, METH_FASTCALL, NULL},
    {"take", take, METH_VARARGS, NULL},
    {"read_elements", read_elements, METH_VARARGS, NULL},
    {"read_weights", read_weights, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "bmhstream._objects",
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__objects(void) { return PyModuleDef_Init(&definition); }
