/* Putting packets into a ring, and the XOR of some that lie there. */
#pragma once

#include "slots.h"

static PyObject *store(PyObject *module, PyObject *args) {
    Slots r;
    Payloads from;
    unsigned long long index;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(args, "(w*nw*w*)Kn(y*nnn)", &r.memory, &r.slot_bytes, &r.is_short, &r.short_sizes, &index, &count,
                          &from.buffer, &from.at, &from.stride, &from.size))
        return NULL;
    int status = check_slots(&r) || check(&from, count) || (from.size > r.slot_bytes && fail("the payloads are too long"));
    if (!status) copy_in(&r, index, count, &from);
    release_slots(&r), PyBuffer_Release(&from.buffer);
    return status ? NULL : Py_NewRef(Py_None);
}

static PyObject *combine_into(uint8_t *total, Py_ssize_t longest, const Slots *r, PyObject *indices) {
    int length = 0;
    for (Py_ssize_t n = 0; n < PyTuple_Size(indices); n++) {
        uint64_t index = PyLong_AsUnsignedLongLongMask(PyTuple_GetItem(indices, n));
        if (PyErr_Occurred()) return NULL;
        int size = size_at(r, index);
        xor_into(total, slot_at(r, index), size);
        length ^= size, longest = Py_MAX(longest, size);
    }
    return Py_BuildValue("iN", length, PyBytes_FromStringAndSize((char *)total, longest));
}

static PyObject *combine(PyObject *module, PyObject *args) {
    Slots r;
    Py_buffer start;
    PyObject *given, *indices = NULL, *result = NULL;
    if (!PyArg_ParseTuple(args, "(w*nw*w*)Oy*", &r.memory, &r.slot_bytes, &r.is_short, &r.short_sizes, &given, &start))
        return NULL;
    if (!check_slots(&r) && (indices = PySequence_Tuple(given))) {
        uint8_t *total = PyMem_Calloc(Py_MAX(start.len, r.slot_bytes), 1);
        result = total ? combine_into(memcpy(total, start.buf, start.len), start.len, &r, indices) : PyErr_NoMemory();
        PyMem_Free(total);
    }
    Py_XDECREF(indices);
    release_slots(&r), PyBuffer_Release(&start);
    return result;
}
