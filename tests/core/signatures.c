/* Prints the signature of the events on standard input, for a processor that has no Python here.
 * First line: seed, size, sums and the grid. Then a line an event: its weight, a space, its text. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bmh.h"

int main(void) {
    char line[1024], *text;
    bmh_params params;
    int sums;
    if (!fgets(line, sizeof line, stdin) ||
        sscanf(line, "%" SCNu64 " %" SCNu32 " %d %la %la %la", &params.seed, &params.size, &sums,
               &params.smallest, &params.largest, &params.epsilon) != 6)
        return 1;
    params.sums = sums;
    bmh_use_backend(0);
    bmh_sketch *sketch = bmh_sketch_new(&params);
    while (fgets(line, sizeof line, stdin)) {
        double weight = strtod(line, &text);
        int32_t offsets[] = {1, (int32_t)strlen(text) - 1};
        uint64_t id;
        bmh_text_ids((uint8_t *)text, offsets, 1, &id);
        if (bmh_sketch_update(sketch, &id, &weight, 1, NULL)) return 2;
    }
    double *signature = malloc(params.size * sizeof *signature);
    if (bmh_sketch_signature(sketch, signature)) return 3;
    fwrite(signature, sizeof *signature, params.size, stdout);
    return 0;
}
