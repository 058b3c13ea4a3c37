/* Reads one event from Python's own strings and numbers, for `add` and for lists.
 *
 * Only the plain cases are handled in C. For anything else these functions return false with no
 * exception set, and Python code converts the value or explains what is wrong with it. None of the
 * readers runs Python code or releases the GIL. */
#ifndef BMH_EVENTS_H
#define BMH_EVENTS_H

#include <Python.h>

#include "../text_id.h"

/* The headers of Python 3.12 on leave the count alone in Py_RETURN_NONE, even for 3.11's ABI. */
static inline PyObject *none(void) { return Py_NewRef(Py_None); }

/* Clears the current exception, and returns true if there was none. */
static inline bool no_error(void) {
    if (!PyErr_Occurred()) return true;
    PyErr_Clear();
    return false;
}

/* Writes the element's id to the `uint64_t` at `to`. */
static inline bool read_element(PyObject *element, void *to) {
    uint64_t *id = to;
    const char *text;
    Py_ssize_t length;
    if (PyUnicode_CheckExact(element) || PyUnicode_Check(element)) {
        text = PyUnicode_AsUTF8AndSize(element, &length);
        if (!text) {
            PyErr_Clear();
            return false;
        }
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

/* Writes the number to the `double` at `to`. Its range is not checked. */
static inline bool read_weight(PyObject *number, void *to) {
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
    uint64_t id;
    double weight;
} event;

/* Reads an event whose weight is from 0 to `max_weight`. A `weight` of NULL stands for 1. */
static inline bool read_event(PyObject *element, PyObject *weight, double max_weight, event *to) {
    to->weight = 1;
    return read_element(element, &to->id) && (!weight || read_weight(weight, &to->weight)) &&
           to->weight >= 0 && to->weight <= max_weight;
}

#endif
