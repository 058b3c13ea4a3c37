/* Texts to words, and words to the ids of their shingles. */
#include <stdlib.h>

#include "bmh_words.h"
#include "kernels.h"
#include "text_id.h"

#define NO_CODE_POINT UINT32_MAX
#define BATCH 256

static bool continues(uint8_t byte) { return (byte & 0xC0) == 0x80; }

static int utf8_length(uint32_t point) {
    return 1 + (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);
}

/* Reads the character, not ASCII, that starts at *at. */
static uint32_t decode(const uint8_t **at, const uint8_t *end) {
    uint32_t first = *(*at)++;
    if (first < 0xC0 || first >= 0xF8) return NO_CODE_POINT;
    int length = 2 + (first >= 0xE0) + (first >= 0xF0);
    uint32_t point = first & 0x7Fu >> length;
    for (int i = 1; i < length; i++) {
        if (*at == end || !continues(**at)) return NO_CODE_POINT;
        point = point << 6 | (*(*at)++ & 0x3Fu);
    }
    return utf8_length(point) == length ? point : NO_CODE_POINT;
}

static uint8_t *encode(uint32_t point, uint8_t *to) {
    int length = utf8_length(point);
    for (int i = length - 1; i > 0; i--, point >>= 6) to[i] = (uint8_t)(0x80 | (point & 0x3F));
    to[0] = (uint8_t)(length > 1 ? 0xF00u >> length | point : point);
    return to + length;
}

/* Returns the end of what it wrote. */
static uint8_t *join_words(const uint8_t *at, const uint8_t *end, const uint32_t *alphabet,
                           size_t alphabet_size, uint8_t *to, bool *unsure) {
    const uint8_t *start = to;
    bool in_word = false;
    *unsure = false;
    while (at < end) {
        uint32_t letter;
        if (*at < 0x80) {
            letter = alphabet[*at++];
        } else {
            uint32_t point = decode(&at, end);
            letter = point < alphabet_size ? alphabet[point] : BMH_IN_CONTEXT;
            *unsure |= letter >= BMH_IN_CONTEXT;
            letter &= ~BMH_IN_CONTEXT;
            if (letter >= 0x80) {
                to = encode(letter, to);
                in_word = true;
                continue;
            }
        }
        /* No branch: where a word ends cannot be predicted. */
        bool is_letter = letter != 0;
        *to = (uint8_t)(letter | (uint32_t)!is_letter * ' ');
        to += is_letter | in_word;
        in_word = is_letter;
    }
    return to - (to > start && !in_word);
}

void bmh_join_words(const bmh_texts *texts, const uint32_t *alphabet, size_t alphabet_size,
                    bmh_texts *words, bool *unsure) {
    uint8_t *to = words->bytes;
    words->offsets[0] = 0;
    for (size_t i = 0; i < texts->count; i++) {
        to = join_words(texts->bytes + texts->offsets[i], texts->bytes + texts->offsets[i + 1],
                        alphabet, alphabet_size, to, unsure + i);
        words->offsets[i + 1] = to - words->bytes;
    }
}

/* Notes where each word or character starts, and where one more would. Returns their number. */
static size_t find_starts(const uint8_t *text, size_t size, bool characters, size_t *starts) {
    size_t count = 1;
    starts[0] = 0;
    for (size_t at = 1; at < size; at++) {
        starts[count] = at;
        count += characters ? !continues(text[at]) : text[at - 1] == ' ';
    }
    starts[count] = size + !characters;
    return count;
}

/* Runs overlap, so the short ones are copied side by side for the kernel that hashes a column. */
static void hash_runs(const uint8_t *text, size_t size, const size_t *starts, size_t n, size_t run,
                      size_t gap, uint64_t *ids) {
    uint8_t copies[BATCH * XXH_STRIPE];
    int64_t offsets[BATCH + 1];
    size_t others[BATCH], other_count = 0;
    offsets[0] = copies[0] = 0;
    for (size_t i = 0; i < n; i++) {
        size_t length = starts[i + run] - starts[i] - gap;
        bool has_room = starts[i] + XXH_STRIPE <= size, is_copied = has_room & (length < XXH_STRIPE);
        if (has_room) memcpy(copies + offsets[i], text + starts[i], XXH_STRIPE);
        offsets[i + 1] = offsets[i] + (int64_t)(is_copied * length);
        others[other_count] = i;
        other_count += !is_copied;
    }
    bmh_active->text_ids(copies, offsets, n, ids);
    while (other_count--) {
        size_t i = others[other_count];
        ids[i] = text_id(text + starts[i], starts[i + run] - starts[i] - gap);
    }
}

bmh_status bmh_shingle_ids(const bmh_texts *words, size_t length, bool characters,
                           int64_t *id_offsets, uint64_t *ids) {
    const int64_t *offsets = words->offsets;
    int64_t longest = 0, done = id_offsets[0] = 0;
    for (size_t i = 0; i < words->count; i++)
        if (offsets[i + 1] - offsets[i] > longest) longest = offsets[i + 1] - offsets[i];
    size_t *starts = malloc(((size_t)longest + 1) * sizeof *starts);
    if (!starts) return BMH_NO_MEMORY;
    for (size_t i = 0; i < words->count; id_offsets[++i] = done) {
        const uint8_t *text = words->bytes + offsets[i];
        size_t size = (size_t)(offsets[i + 1] - offsets[i]);
        if (!size) continue;
        size_t count = find_starts(text, size, characters, starts);
        size_t run = length < count ? length : count;
        size_t runs = count - run + 1, readable = (size_t)(offsets[words->count] - offsets[i]);
        for (size_t at = 0; at < runs; at += BATCH)
            hash_runs(text, readable, starts + at, smaller_size(BATCH, runs - at), run, !characters,
                      ids + done + at);
        done += (int64_t)runs;
    }
    free(starts);
    return BMH_OK;
}
