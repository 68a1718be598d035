/* The one way in which a peer's bytes are parsed. A read past the end yields zeros and sets
 * `failed`, so a parser may read a whole structure and check once. */
#pragma once

#include "base.h"

/* A cursor over bytes that checks every read against their end. */
typedef struct {
    const uint8_t *data;
    size_t left;
    bool failed;
} Reader;

static inline Reader reader_of(Bytes bytes) {
    return (Reader){bytes.data, bytes.size, false};
}

static inline void reader_fail(Reader *reader) {
    reader->failed = true;
    reader->left = 0;
}

static inline Bytes read_bytes(Reader *reader, uint64_t size) {
    if (size > reader->left) {
        reader_fail(reader);
        size = 0;
    }
    Bytes bytes = {reader->data, size};
    if (size) {
        reader->data += size;
        reader->left -= size;
    }
    return bytes;
}

static inline Bytes read_up_to(Reader *reader, size_t size) {
    return read_bytes(reader, MIN(size, reader->left));
}

/* Adds to a buffer that holds `*filled` bytes, and says whether it now holds `size`. */
static inline bool read_to_fill(Reader *reader, uint8_t *buffer, size_t *filled, size_t size) {
    Bytes bytes = read_up_to(reader, size - *filled);
    if (bytes.size && bytes.data != buffer + *filled)
        memcpy(buffer + *filled, bytes.data, bytes.size);
    *filled += bytes.size;
    return *filled == size;
}

static inline uint32_t read_big_endian(Reader *reader, size_t size) {
    Bytes bytes = read_bytes(reader, size);
    uint32_t value = 0;
    for (size_t i = 0; i < bytes.size; i++)
        value = value << 8 | bytes.data[i];
    return value;
}

static inline uint64_t read_varint(Reader *reader, unsigned max_bytes) {
    uint64_t value = 0;
    for (unsigned i = 0; i < max_bytes; i++) {
        uint64_t byte = read_big_endian(reader, 1);
        value |= (byte & 0x7f) << 7 * i;
        if (byte < 0x80)
            return value;
    }
    reader_fail(reader);
    return 0;
}

static inline uint8_t *put_big_endian(uint8_t *out, uint32_t value, size_t size) {
    while (size--)
        *out++ = (uint8_t)(value >> 8 * size);
    return out;
}
