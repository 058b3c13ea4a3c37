/* Chooses the back end at run time, so that one build serves every processor. */
#include "kernels.h"

const bmh_kernels *bmh_active = &bmh_portable_kernels;

static const bmh_kernels *supported(size_t index) {
    const bmh_kernels *found[3];
    size_t count = 0;
#ifdef BMH_X86
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
        found[count++] = &bmh_avx512_kernels;
    if (__builtin_cpu_supports("avx2")) found[count++] = &bmh_avx2_kernels;
#endif
    found[count++] = &bmh_portable_kernels;
    return index < count ? found[index] : NULL;
}

const char *bmh_backend_name(size_t index) {
    const bmh_kernels *kernels = supported(index);
    return kernels ? kernels->name : NULL;
}

void bmh_use_backend(size_t index) {
    const bmh_kernels *kernels = supported(index);
    if (kernels) bmh_active = kernels;
}
