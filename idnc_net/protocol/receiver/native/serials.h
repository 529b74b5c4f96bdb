/* Which transmissions have arrived. serials.py is the Python twin. */
#pragma once

#include <stdint.h>
#include <string.h>

enum { REMEMBERED = 4096 };

typedef struct {
    unsigned long long serial, first_serial, received, gaps, after_newest;
    double newest_at, usual_silence_s, alert_until;
    char gap, has_begun;
    uint8_t unseen[REMEMBERED / 8]; /* by serial, modulo their number */
} Serials;

static int is_set(const uint8_t *bits, uint64_t at) { return bits[at / 8] >> at % 8 & 1; }

static void set_bit(uint8_t *bits, uint64_t at, int value) {
    bits[at / 8] = (uint8_t)((bits[at / 8] & ~(1 << at % 8)) | value << at % 8);
}

static void advance(Serials *s, uint64_t serial, uint64_t after) {
    if (!s->has_begun) s->first_serial = s->serial = serial, s->has_begun = s->gap = 1;
    if (serial > s->serial) s->gaps++, s->gap = 1;
    if (after > s->serial) s->serial = after;
}

/* Returns whether any of them is new. */
static int saw(Serials *s, uint64_t serial, uint64_t count, double arrived) {
    uint64_t after = serial + count, before = s->received;
    for (; serial < after && serial < s->after_newest; serial++)
        if (s->after_newest - serial <= REMEMBERED && is_set(s->unseen, serial % REMEMBERED))
            set_bit(s->unseen, serial % REMEMBERED, 0), s->received++;
    if (serial == after) return s->received > before;
    for (uint64_t n = after - s->after_newest > REMEMBERED ? after - REMEMBERED : s->after_newest; n < after; n++)
        set_bit(s->unseen, n % REMEMBERED, n < serial);
    double silence_s = arrived - s->newest_at;
    if (silence_s > s->usual_silence_s) s->alert_until = arrived + silence_s;
    s->after_newest = after, s->newest_at = arrived, s->received += after - serial;
    advance(s, serial, after);
    return 1;
}
