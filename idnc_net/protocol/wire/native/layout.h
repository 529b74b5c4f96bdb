/* Where a datagram's fields lie. docs/protocol.md specifies them. */
#pragma once

#include <stdint.h>

enum { KIND_AT = 3, SERIAL_AT = 4, TRANSFER_AT = 12, INDEX_AT = 20, HEADER = 28, NONCE = 12, TAG = 16, CRC = 4 };
enum { KIND_DATA = 1, KIND_CODED = 2, MAX_COMBINED = 32, MAX_WINDOW = 16384 };

static inline void put(uint8_t *at, uint64_t value) {
    for (int i = 7; i >= 0; i--, value >>= 8) at[i] = (uint8_t)value;
}

static inline uint64_t get(const uint8_t *at) {
    uint64_t value = 0;
    for (int i = 0; i < 8; i++) value = value << 8 | at[i];
    return value;
}
