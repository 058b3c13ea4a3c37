#!/bin/sh
# Names whatever this machine lacks to build the package, and how Debian and Ubuntu install it.
# Usage: tools/check_prerequisites.sh PYTHON
python=$1
missing=
packages=

lacks() {
    missing="$missing\n  - $1"
    packages="$packages $2"
}

if ! command -v "$python" >/dev/null; then
    lacks "Python 3.11 or later (there is no $python)" "python3-dev python3-venv"
    compiler=${CC:-gcc}
elif ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "bmhstream needs Python 3.11 or later, and $python is $("$python" -V 2>&1)." >&2
    echo "Install a newer one and name it, as in: make PYTHON=python3.12 test" >&2
    exit 1
else
    version=$("$python" -c 'import sysconfig; print(sysconfig.get_python_version())')
    headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    compiler=${CC:-$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
    "$python" -c 'import ensurepip, venv' 2>/dev/null ||
        lacks "Python's venv and ensurepip modules" "python$version-venv"
    [ -e "$headers/Python.h" ] || lacks "Python's C headers" "python$version-dev"
fi

if ! command -v "${compiler%% *}" >/dev/null; then
    lacks "a C compiler (there is no ${compiler%% *})" build-essential
elif ! echo '#include <stdlib.h>' | $compiler -fsyntax-only -x c - 2>/dev/null; then
    lacks "the C library's headers" libc6-dev
fi

if [ -n "$missing" ]; then
    printf 'To build bmhstream, this machine still needs:%b\n' "$missing" >&2
    echo "On Debian or Ubuntu: sudo apt install$packages" >&2
    exit 1
fi
