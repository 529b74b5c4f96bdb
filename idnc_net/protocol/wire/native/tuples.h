/* Named tuples, made without their own constructor, which is Python code. */
#pragma once

/* As `tuple.__new__(type, *arguments)`. It gives up the reference to the arguments, and NULL passes its error on. */
static PyObject *new_named_tuple(PyObject *type, PyObject *arguments) {
    PyObject *made = NULL;
    if (arguments && !PyType_IsSubtype((PyTypeObject *)type, &PyTuple_Type))
        PyErr_SetString(PyExc_ValueError, "the class is no tuple");
    else if (arguments)
        made = ((newfunc)PyType_GetSlot(&PyTuple_Type, Py_tp_new))((PyTypeObject *)type, arguments, NULL);
    Py_XDECREF(arguments);
    return made;
}
