/* The receiver's window. decoder.py is the Python twin, and states the invariants. */
#pragma once

#include "../../wire/native/layout.h"
#include "../../wire/native/slots.h"
#include "serials.h"

enum { MAX_KEPT = 256, HELD_BITS = 2 * MAX_WINDOW };
#define LAST_INDEX (1ull << 63)

typedef struct {
    PyObject *coded;
    uint64_t first, newest;
    int count, length;
    const char *payload; /* within `coded` */
    Py_ssize_t size;
    uint16_t offsets[MAX_COMBINED];
} Xor;

typedef struct {
    unsigned long long start, delivered, next, head, limit, window, unusable, repairs;
    Slots slots;
    int keep, kept_count;
    Xor *kept;
    uint8_t held[HELD_BITS / 8]; /* by index, modulo their number. Only packets past `next` are marked */
} Decoder;

static int holds(const Decoder *d, uint64_t index) {
    return index < d->next || (index < d->head && is_set(d->held, index % HELD_BITS));
}

static void pass_held(Decoder *d) {
    for (; is_set(d->held, d->next % HELD_BITS); d->next++) set_bit(d->held, d->next % HELD_BITS, 0);
}

/* For packets from `next` on, which lie in their slots. */
static void mark(Decoder *d, uint64_t index, uint64_t count) {
    if (index == d->next && index == d->head) d->next += count;
    else for (uint64_t n = 0; n < count; n++) set_bit(d->held, (index + n) % HELD_BITS, 1);
    d->head = Py_MAX(d->head, index + count);
    pass_held(d);
}

/* Counts no further than two. */
static int count_unknown(const Decoder *d, const Xor *x, uint64_t *newest) {
    int count = 0;
    for (int n = 0; n < x->count && count < 2; n++)
        if (!holds(d, x->first + x->offsets[n])) count++, *newest = x->first + x->offsets[n];
    return count;
}

/* The packet's slot is vacant, so the XOR is taken there. */
static int decode(Decoder *d, const Xor *x, uint64_t index) {
    if (x->first + d->window < Py_MAX(d->head, index + 1)) return 0;
    int length = x->length;
    for (int n = 0; n < x->count; n++)
        if (x->first + x->offsets[n] != index) length ^= size_at(&d->slots, x->first + x->offsets[n]);
    if (length <= 0 || length > x->size) return 0;
    uint8_t *total = memcpy(slot_at(&d->slots, index), x->payload, length);
    for (int n = 0; n < x->count; n++) {
        uint64_t other = x->first + x->offsets[n];
        if (other != index) xor_into(total, slot_at(&d->slots, other), Py_MIN(length, size_at(&d->slots, other)));
    }
    note_size(&d->slots, index % d->slots.is_short.len, (uint16_t)length);
    mark(d, index, 1);
    d->repairs++;
    return 1;
}

static void drop_kept(Decoder *d, int place) {
    PyObject *coded = d->kept[place].coded;
    memmove(d->kept + place, d->kept + place + 1, (--d->kept_count - place) * sizeof(Xor));
    Py_DECREF(coded);
}

static void peel(Decoder *d) {
    for (int has_learnt = 1; has_learnt;) {
        has_learnt = 0;
        for (int place = 0; place < d->kept_count; place++) {
            uint64_t index;
            int unknown = count_unknown(d, &d->kept[place], &index);
            if (unknown == 1) has_learnt |= decode(d, &d->kept[place], index);
            if (unknown < 2) drop_kept(d, place--);
        }
    }
}

static int add_run(Decoder *d, uint64_t index, uint64_t count, Payloads from) {
    uint64_t head = d->head, low = Py_MAX(index, d->next), high = index < d->limit ? Py_MIN(index + count, d->limit) : 0;
    int is_in_order = index == d->next && index == head && high == index + count;
    if (low >= high || (high - low == 1 && holds(d, low))) {
        d->unusable += count;
        return 0;
    }
    from.at += (low - index) * from.stride;
    copy_in(&d->slots, low, high - low, &from);
    mark(d, low, high - low);
    if (low < head) d->repairs += Py_MIN(high, head) - low, peel(d);
    return is_in_order;
}

static void add_coded(Decoder *d, const Xor *x) {
    uint64_t index;
    int unknown = x->newest >= d->limit || x->first < d->start ? 0 : count_unknown(d, x, &index);
    if (unknown == 1) {
        if (decode(d, x, index)) peel(d);
        return;
    }
    d->unusable++;
    if (!unknown || !d->keep) return;
    d->head = Py_MAX(d->head, x->newest + 1);
    while (d->kept_count == MAX_KEPT) drop_kept(d, 0);
    Py_INCREF((d->kept[d->kept_count++] = *x).coded);
}

static void skip_to(Decoder *d, uint64_t index) {
    index = Py_MAX(d->next, Py_MIN(index, LAST_INDEX));
    for (; d->next < Py_MIN(index, d->head); d->next++) set_bit(d->held, d->next % HELD_BITS, 0);
    d->start = d->delivered = d->next = index, d->limit = index + d->window, d->head = Py_MAX(d->head, index);
    pass_held(d);
    for (int place = 0; place < d->kept_count; place++)
        if (d->kept[place].first < index) drop_kept(d, place--);
}
