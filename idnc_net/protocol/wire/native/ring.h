/* Putting packets into a ring, and the XOR of some that lie there. buffers.py describes its `Slots`. */
#pragma once

#include "payloads.h"

typedef struct {
    Py_buffer memory, is_short, short_sizes;
    Py_ssize_t slot_bytes;
} Slots;

static int check_slots(const Slots *r) {
    Py_ssize_t count = r->is_short.len;
    if (count && r->slot_bytes > 0 && r->slot_bytes <= LARGEST && r->memory.len / r->slot_bytes >= count &&
        r->short_sizes.len / 2 >= count)
        return 0;
    return fail("the slots do not lie within their memory");
}

static void release_slots(Slots *r) {
    PyBuffer_Release(&r->memory), PyBuffer_Release(&r->is_short), PyBuffer_Release(&r->short_sizes);
}

static PyObject *store(PyObject *module, PyObject *args) {
    Slots r;
    Payloads from;
    unsigned long long index;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(args, "(w*nw*w*)Kn(y*nnn)", &r.memory, &r.slot_bytes, &r.is_short, &r.short_sizes, &index, &count,
                          &from.buffer, &from.at, &from.stride, &from.size))
        return NULL;
    int status = check_slots(&r) || check(&from, count) || (from.size > r.slot_bytes && fail("the payloads are too long"));
    uint16_t size = (uint16_t)from.size;
    for (Py_ssize_t n = 0, slot = status ? 0 : index % r.is_short.len; !status && n < count; n++) {
        uint8_t *to = (uint8_t *)r.memory.buf + slot * r.slot_bytes;
        if (to != nth(&from, n)) memmove(to, nth(&from, n), size);
        if ((((char *)r.is_short.buf)[slot] = size < r.slot_bytes)) memcpy((char *)r.short_sizes.buf + 2 * slot, &size, 2);
        if (++slot == r.is_short.len) slot = 0;
    }
    release_slots(&r), PyBuffer_Release(&from.buffer);
    return status ? NULL : Py_NewRef(Py_None);
}

static PyObject *combine_into(uint8_t *total, Py_ssize_t longest, const Slots *r, PyObject *indices) {
    int length = 0;
    for (Py_ssize_t n = 0; n < PyTuple_Size(indices); n++) {
        Py_ssize_t slot = PyLong_AsUnsignedLongLongMask(PyTuple_GetItem(indices, n)) % r->is_short.len;
        if (PyErr_Occurred()) return NULL;
        uint16_t size = (uint16_t)r->slot_bytes;
        if (((char *)r->is_short.buf)[slot]) memcpy(&size, (char *)r->short_sizes.buf + 2 * slot, 2);
        if (size > r->slot_bytes) return PyErr_Format(PyExc_ValueError, "a packet is longer than its slot");
        const uint8_t *restrict packet = (uint8_t *)r->memory.buf + slot * r->slot_bytes;
        for (int b = 0; b < size; b++) total[b] ^= packet[b];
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
