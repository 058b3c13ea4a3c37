#!/usr/bin/env bash
# Installs a wheel, an sdist and the committed tree, and runs the main job with each outside the
# checkout. The last is built with clang, if there is one, and all must print the same.
# Usage: tools/check_installs.sh PYTHON
set -euo pipefail
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$1" -m venv "$work/venv"
PATH=$work/venv/bin:$PATH
cd "$work"
git clone --quiet "$checkout" source
pip install --quiet build
python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
printf 'key,element,weight\nann,apple,3\nann,pear,1\nbob,apple,2\nbob,fig,1\n' >events.csv

check() {
    pip install --quiet --no-cache-dir "$1"
    rm -rf shop.bmh
    bmhstream --quiet ingest shop.bmh events.csv --repeats sum
    bmhstream similar shop.bmh ann --format csv >found.csv
    grep -q '^bob,0\.[34]' found.csv
    cp -n found.csv first.csv || true
    cmp found.csv first.csv
    pip uninstall --quiet --yes bmhstream
    echo "$2: installs and runs"
}

check dist/*.whl wheel
check dist/*.tar.gz sdist
CC=$(type -P clang || echo cc) check "git+file://$checkout" git
