/* bmhstream/_objects.pyi describes these. */
#include <Python.h>

PyObject *bmh_read_values(PyObject *module, PyObject *args);
PyObject *bmh_write_values(PyObject *module, PyObject *args);
