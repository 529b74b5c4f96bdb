/* The module that _kernel.pyi describes. Its parts are headers, so that they compile as one unit. */
#include "kernel/greedy.h"
#include "kernel/plan.h"
#include "kernel/plus.h"

#define MAX_ALPHA 16.0
#define MAX_URGENCY 1e100

static PyObject *plus(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    if (count != 5) return PyErr_Format(PyExc_TypeError, "plus takes 5 arguments");
    return search_plus(args);
}

static PyObject *plan(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    if (count != 7) return PyErr_Format(PyExc_TypeError, "plan takes 7 arguments");
    return search_plan(args);
}

static PyObject *mwvs(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    if (count != 5) return PyErr_Format(PyExc_TypeError, "mwvs takes 5 arguments");
    double alpha = PyFloat_AsDouble(args[4]);
    if (PyErr_Occurred()) return NULL;
    if (!(alpha >= 0 && alpha <= MAX_ALPHA)) return PyErr_Format(PyExc_ValueError, "alpha is out of range");
    return search(args, 1, alpha);
}

static PyObject *greedy(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    if (count != 4) return PyErr_Format(PyExc_TypeError, "greedy takes 4 arguments");
    return search(args, MAX_URGENCY, -1);
}

static PyMethodDef methods[] = {
    {"mwvs", (PyCFunction)(void (*)(void))mwvs, METH_FASTCALL, NULL},
    {"greedy", (PyCFunction)(void (*)(void))greedy, METH_FASTCALL, NULL},
    {"plus", (PyCFunction)(void (*)(void))plus, METH_FASTCALL, NULL},
    {"plan", (PyCFunction)(void (*)(void))plan, METH_FASTCALL, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    to_bytes = PyObject_GetAttrString((PyObject *)&PyLong_Type, "to_bytes");
    from_bytes = to_bytes ? PyObject_GetAttrString((PyObject *)&PyLong_Type, "from_bytes") : NULL;
    little = from_bytes ? PyUnicode_InternFromString("little") : NULL;
    return little ? PyModule_Create(&definition) : NULL;
}
