#!/usr/bin/env bash
# Runs the tests marked `sanitized` and the fuzzer on a copy built with ASan and UBSan. Needs gcc.
# Usage: tools/sanitize.sh PYTHON [OPTIONS OF tools.fuzz]
set -euo pipefail
python=$(realpath --no-symlinks "$1")
shift
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
# Other tests may be writing to __pycache__ meanwhile.
find bmhstream csrc tests tools pyproject.toml setup.py README.md LICENSE \
    -name __pycache__ -prune -o -type f ! -name '*.so' -exec cp --parents -t "$copy" {} +
cd "$copy"

export CC=gcc
sanitizers="-fsanitize=address,undefined -fno-sanitize-recover=all"
CFLAGS="$sanitizers" LDFLAGS="$sanitizers" "$python" -m pip install --quiet --no-deps --target built .
cp built/bmhstream/*.so bmhstream
grep -q __asan_report bmhstream/_native.*.so

# Python frees little at exit, so leaks are looked for in the C program that the tests build.
export BMHSTREAM_TEST_CFLAGS="$sanitizers" PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export LD_PRELOAD
"$python" -m pytest -q --capture=sys --numprocesses auto --maxprocesses 4 --dist worksteal \
    --ignore tests/connectors -m 'sanitized and not aarch64'
"$python" -m tools.fuzz "$@"
