/* Texts to words, and words to shingles. */
#ifndef BMH_WORDS_H
#define BMH_WORDS_H

#include "bmh.h"

/* cffi: begin */
/* Text i is bytes[offsets[i] .. offsets[i + 1]), as in Arrow. */
typedef struct {
    size_t count;
    int64_t *offsets;
    uint8_t *bytes;
} bmh_texts;

/* An alphabet gives for each code point what stands for it in a word, in no more bytes, or 0 if it
 * is no part of one. With this bit, a text that has the code point must be normalised as a whole. */
#define BMH_IN_CONTEXT 0x80000000

/* Writes each text as its words with a space between them. `words` needs as many bytes as `texts`.
 * A text is `unsure` if it has BMH_IN_CONTEXT, a code point beyond the alphabet, or is not UTF-8. */
void bmh_join_words(const bmh_texts *texts, const uint32_t *alphabet, size_t alphabet_size,
                    bmh_texts *words, bool *unsure);

/* The id of each run of `length` words, or characters, of what bmh_join_words wrote. A shorter text
 * is one run. `ids` needs an entry for each word or character, and `id_offsets` one more than texts. */
bmh_status bmh_shingle_ids(const bmh_texts *words, size_t length, bool characters,
                           int64_t *id_offsets, uint64_t *ids);
/* cffi: end */

#endif
