#!/bin/sh
# Runs the solvers' tests with scikit-sparse 0.5 from conda-forge, in the environment $1.
set -eu
. tools/environment.sh

# A bare name would be taken for one of the package manager's own environments.
case $1 in
    /*) prefix=$1 ;;
    *) prefix=$PWD/$1 ;;
esac

if ! "$prefix/bin/python" -c "import sksparse.cholmod" >/dev/null 2>&1; then
    if ! manager=$(command -v micromamba || command -v mamba || command -v conda); then
        echo "The tests of scikit-sparse 0.5 need micromamba, mamba or conda, and none was found." >&2
        exit 1
    fi
    echo "Making an environment with scikit-sparse 0.5 in $prefix."
    "$manager" create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
        python=3.12 pip "scikit-sparse=0.5"
fi
install_once "$prefix" --editable . pytest hypothesis
"$prefix/bin/python" -m pytest tests/linalg/test_scikit_sparse.py tests/linalg/test_solvers.py
