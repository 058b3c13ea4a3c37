#!/usr/bin/env bash
# Compiles the C with warnings as errors, under each of gcc and clang that is installed.
# Usage: tools/c_warnings.sh PYTHON
set -euo pipefail
headers=$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')
flags=(-std=c11 -O2 -Wall -Wextra -Wconversion -Wshadow -Werror -c -o /dev/null)

for compiler in $(type -P gcc clang); do
    for source in csrc/*.c; do
        "$compiler" "${flags[@]}" -Wpedantic "$source"
    done
    # Python's type slots hold functions as void pointers, which -Wpedantic forbids.
    for source in csrc/python/*.c; do
        "$compiler" "${flags[@]}" -DPy_LIMITED_API=0x030B0000 -isystem "$headers" "$source"
    done
    echo "$(basename "$compiler"): no warnings"
done
