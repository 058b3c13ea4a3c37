#!/usr/bin/env bash
# Installs the committed tree with no extra, and runs the main jobs outside the checkout: once from
# the wheel of its sdist, and once from git, built with clang if there is one.
# Usage: tools/check_installs.sh PYTHON
set -euo pipefail
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$1" -m venv "$work/venv"
PATH=$work/venv/bin:$PATH
cd "$work"

check() {
    pip install --quiet --no-compile "$1"
    python -I "$checkout/tools/use_wheel.py" >found.txt
    cp -n found.txt first.txt || true
    diff first.txt found.txt
    pip uninstall --quiet --yes bmhstream
    echo "$2: installs and runs"
}

git clone --quiet "$checkout" source
pip install --quiet --no-compile --target builder build
# It builds the sdist, and then the wheel from that, as pip does to install an sdist.
PYTHONPATH=builder python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
check dist/*.whl "the sdist's wheel"
CC=$(type -P clang || echo cc) check "git+file://$checkout" git
