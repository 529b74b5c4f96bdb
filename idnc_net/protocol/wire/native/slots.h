/* A ring's slots, as buffers.py describes them. */
#pragma once

#include <stdint.h>
#include <string.h>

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

static uint8_t *slot_at(const Slots *r, uint64_t index) {
    return (uint8_t *)r->memory.buf + index % r->is_short.len * r->slot_bytes;
}

static int size_at(const Slots *r, uint64_t index) {
    Py_ssize_t slot = index % r->is_short.len;
    uint16_t size = (uint16_t)r->slot_bytes;
    if (((char *)r->is_short.buf)[slot]) memcpy(&size, (char *)r->short_sizes.buf + 2 * slot, 2);
    return Py_MIN(size, (int)r->slot_bytes);
}

static void note_size(const Slots *r, Py_ssize_t slot, uint16_t size) {
    if ((((char *)r->is_short.buf)[slot] = size < r->slot_bytes)) memcpy((char *)r->short_sizes.buf + 2 * slot, &size, 2);
}

static void copy_in(const Slots *r, uint64_t index, Py_ssize_t count, const Payloads *from) {
    for (Py_ssize_t n = 0, slot = index % r->is_short.len; n < count; n++) {
        uint8_t *to = (uint8_t *)r->memory.buf + slot * r->slot_bytes;
        if (to != nth(from, n)) memmove(to, nth(from, n), from->size);
        note_size(r, slot, (uint16_t)from->size);
        if (++slot == r->is_short.len) slot = 0;
    }
}

static void xor_into(uint8_t *restrict total, const uint8_t *restrict packet, int size) {
    for (int b = 0; b < size; b++) total[b] ^= packet[b];
}
