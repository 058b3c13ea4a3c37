/* bmhstream/_objects.pyi describes these. */
#include <Python.h>

PyObject *bmh_find_name(PyObject *module, PyObject *args);
PyObject *bmh_find_names(PyObject *module, PyObject *args);
PyObject *bmh_insert_names(PyObject *module, PyObject *args);
