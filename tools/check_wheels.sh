#!/usr/bin/env bash
# Builds the committed tree's wheel with each supported Python, and runs every wheel on every one.
# Usage: tools/check_wheels.sh [PYTHON...]    By default, those on the path and those of pyenv.
set -euo pipefail
shopt -s nullglob
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
(($#)) || set -- python3 python3.{11..19} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python

versions=()
for python in "$@"; do
    version=$("$python" -c 'import ensurepip, sys, sysconfig
assert sys.version_info >= (3, 11) and not sysconfig.get_config_var("Py_GIL_DISABLED")
print(sysconfig.get_python_version())' 2>/dev/null) || continue
    [[ -e $version ]] && continue
    versions+=("$version")
    "$python" -m venv "$version"
    git clone --quiet "$checkout" "$version/source"
    "$version/bin/pip" wheel --quiet --no-deps --wheel-dir "$version/wheel" "./$version/source"
    "$version/bin/pip" install --quiet --no-compile "$version"/wheel/*.whl
done
if ((${#versions[@]} < 2)); then
    echo "found only Python ${versions[*]}; name a second one to try its wheel on" >&2
    exit 1
fi

for builder in "${versions[@]}"; do
    for runner in "${versions[@]}"; do
        "$runner/bin/pip" install --quiet --force-reinstall --no-deps "$builder"/wheel/*-abi3-*.whl
        "$runner/bin/python" -I "$checkout/tools/use_wheel.py"
        echo "built on $builder, runs on $runner"
    done
done
