#!/bin/sh
# Runs the ArviZ tests under ArviZ 1.x, in the second environment $2, unless the first, $1, has that version.
set -eu
. tools/environment.sh
first=$1
second=$2

if "$first/bin/python" -c "import importlib.metadata as m, sys; sys.exit(m.version('arviz').startswith('0.'))"; then
    echo "The tests run under ArviZ 1.x. To run them under 0.x too: make test PYTHON=python3.11 VENV=.venv-3.11"
    exit 0
fi
if ! "$second/bin/python" -m pip --version >/dev/null 2>&1; then
    if ! python=$(find_python 12); then
        echo "NOT TESTED under ArviZ 1.x: it needs Python 3.12 or later, and none was found."
        exit 0
    fi
    echo "Making a virtual environment for ArviZ 1.x in $second with $("$python" --version)."
    "$python" -m venv "$second"
fi
install_once "$second" --editable . "arviz>=1" pytest hypothesis
OPENBLAS_NUM_THREADS=1 "$second/bin/python" -m pytest tests/results/test_arviz.py
