/* The module's types, and what they share. bmhstream/_objects.pyi describes them. */
#ifndef BMH_OBJECT_TYPES_H
#define BMH_OBJECT_TYPES_H

#include <Python.h>
#include <stdbool.h>

/* How many forks lie between the original process and this one. */
extern unsigned long bmh_forks;

/* Each adds its type to the module, and returns false with an exception set if it cannot. */
bool bmh_add_sketch_type(PyObject *module);
bool bmh_add_columns_type(PyObject *module);

/* Creates a type, and adds it to the module. The reference that it returns is never given up. */
static inline PyTypeObject *add_type(PyObject *module, PyType_Spec *spec) {
    PyTypeObject *type = (PyTypeObject *)PyType_FromSpec(spec);
    if (type && PyModule_AddType(module, type) < 0) Py_CLEAR(type);
    return type;
}

/* Frees the object itself, as the last step of a deallocator. */
static inline void free_object(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    ((freefunc)PyType_GetSlot(type, Py_tp_free))(self);
    Py_DECREF(type);
}

#endif
