/* The module `bmhstream._objects`: what cffi cannot do without a Python step for each value or call.
 *
 * This file has the module's table, and its functions that read lists. They handle only the plain
 * cases, and say how far they got (see events.h). */
#include "events.h"
#include "frames.h"
#include "names.h"
#include "object_types.h"

#include <pthread.h>

unsigned long bmh_forks;

static void count_fork(void) { bmh_forks++; }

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
    {"find_name", bmh_find_name, METH_VARARGS, NULL},
    {"find_names", bmh_find_names, METH_VARARGS, NULL},
    {"insert_names", bmh_insert_names, METH_VARARGS, NULL},
    {"read_values", bmh_read_values, METH_VARARGS, NULL},
    {"write_values", bmh_write_values, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "bmhstream._objects",
                                 .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__objects(void) {
    if (pthread_atfork(NULL, NULL, count_fork)) return PyErr_NoMemory();
    PyObject *module = PyModule_Create(&definition);
    if (module && !(bmh_add_sketch_type(module) && bmh_add_columns_type(module))) Py_CLEAR(module);
    return module;
}
