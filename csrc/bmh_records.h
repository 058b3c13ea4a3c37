/* A store's records (docs/formats.md), between their stored bytes and columns. */
#ifndef BMH_RECORDS_H
#define BMH_RECORDS_H

#include "bmh.h"

/* cffi: begin */
enum { BMH_RECORD_HEADER_BYTES = 19, BMH_ENTRY_BYTES = 16 };

/* Record i has the key text[text_offsets[i] .. text_offsets[i + 1]), and its entries likewise. */
typedef struct {
    size_t count;
    int64_t *kinds, *cells, *buckets, *numbers, *text_offsets, *entry_offsets;
    uint8_t *text;
    uint64_t *ids;
    double *weights;
} bmh_records;

/* Record i is data[offsets[i] .. offsets[i + 1]), and no byte of it is trusted. The columns need
 * room for all that so many bytes can hold. Returns what is wrong with a record, or NULL. */
const char *bmh_decode_records(const uint8_t *data, const int64_t *offsets, bmh_records *to);
void bmh_encode_records(const bmh_records *from, uint8_t *data, int64_t *offsets);
/* Returns what is wrong with one record, or NULL. The weights of its entries are not looked at. */
const char *bmh_check_record(const uint8_t *record, size_t length);

/* Splits `count` stored entries into columns. Returns false if a weight is out of range. */
bool bmh_decode_entries(const uint8_t *data, size_t count, uint64_t *ids, double *weights);
/* Returns whether each of `count` stored signatures is all positive and finite, or all infinite. */
bool bmh_check_signatures(const uint8_t *data, size_t count, size_t size);
/* cffi: end */

enum { BMH_FREE, BMH_SMALL, BMH_LARGE };

/* The header is followed by the key, and then by a small key's entries. */
typedef struct {
    int64_t kind, cell, buckets, number, key_bytes, entry_bytes;
} bmh_record_header;

/* Reads the header of a record of this length. Returns what is wrong with it, or NULL. */
const char *bmh_read_record_header(const uint8_t *at, int64_t length, bmh_record_header *record);

#endif
