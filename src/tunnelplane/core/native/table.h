/* A hash table of entries that their owners embed. Peers choose the keys, so the hash is seeded. */
#pragma once

#include "base.h"

/* The header of a struct in a table. */
typedef struct Entry {
    struct Entry *next;
    uint64_t hash;
    Bytes key;
} Entry;

/* A hash table with chained entries. It is empty when zeroed, and then holds no memory. */
typedef struct {
    Entry **buckets;
    size_t bucket_count, count;
} Table;

/* Call it once, before any table is used. */
bool tables_seed(void);
Entry *table_find(const Table *table, Bytes key);
/* Adds a zeroed struct of `size` bytes that begins with an Entry, and copies the key. */
void *table_add(Table *table, Bytes key, size_t size);
void table_delete(Table *table, Entry *entry);
/* `visit` may delete the entry that it is given, and no other. */
void table_visit(Table *table, void (*visit)(Entry *));
