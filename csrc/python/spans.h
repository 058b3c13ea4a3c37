/* Converts between spans and Python's `bytes`. */
#ifndef BMH_PYTHON_SPANS_H
#define BMH_PYTHON_SPANS_H

#include <Python.h>

#include "../span.h"

/* Returns the contents of `bytes`, and no bytes for another object, such as a missing key's None. */
static inline span span_of(PyObject *bytes) {
    char *at;
    Py_ssize_t length;
    if (!bytes || !PyBytes_Check(bytes) || PyBytes_AsStringAndSize(bytes, &at, &length)) return (span){0};
    return (span){(const uint8_t *)at, (size_t)length};
}

/* Returns a copy as `bytes`. If `at` is NULL, the caller fills them in. */
static inline PyObject *bytes_of(span bytes) {
    return PyBytes_FromStringAndSize((const char *)bytes.at, (Py_ssize_t)bytes.length);
}

static inline PyObject *joined(span first, span second) {
    PyObject *bytes = bytes_of((span){NULL, first.length + second.length});
    if (bytes) append(append((uint8_t *)PyBytes_AsString(bytes), first), second);
    return bytes;
}

#endif
