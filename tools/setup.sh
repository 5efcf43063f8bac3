#!/bin/sh
# Makes the virtual environment $1 and installs vbglmm in it, with CHOLMOD where that can be had.
set -eu
. tools/environment.sh
venv=$1

# Prints the folder that holds SuiteSparse's headers, or fails.
find_headers() {
    for prefix in "${CONDA_PREFIX:-/usr}" /usr /usr/local /opt/homebrew /home/linuxbrew/.linuxbrew; do
        for folder in "$prefix/include/suitesparse" "$prefix/include"; do
            if [ -f "$folder/cholmod.h" ]; then
                echo "$folder"
                return 0
            fi
        done
    done
    return 1
}

# sudo may ask for a password only when there is a terminal to answer on.
as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; elif [ -t 0 ]; then sudo "$@"; else sudo -n "$@"; fi
}

install_suitesparse() {
    if command -v apt-get >/dev/null; then
        # Without OpenBLAS, apt links CHOLMOD to the reference BLAS, which is many times slower on crossed factors.
        echo "SuiteSparse's headers are missing: installing libsuitesparse-dev and libopenblas-dev with apt."
        as_root apt-get update -qq || true  # one dead source need not stop the install
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq libsuitesparse-dev libopenblas-dev >/dev/null
    elif command -v brew >/dev/null; then
        echo "SuiteSparse's headers are missing: installing suite-sparse with Homebrew."
        brew install suite-sparse
    else
        echo "SuiteSparse's headers are missing, and there is neither apt nor Homebrew to get them from."
        return 1
    fi
}

has_cholmod() {
    "$venv/bin/python" -c "import sksparse.cholmod" >/dev/null 2>&1
}

install_cholmod() {
    find_headers >/dev/null || install_suitesparse || return 1
    headers=$(find_headers) || return 1
    echo "Building scikit-sparse against $headers (log: $venv/cholmod.log)."
    SUITESPARSE_INCLUDE_DIR=$headers SUITESPARSE_LIBRARY_DIR=${headers%/include*}/lib \
        "$venv/bin/python" -m pip install --editable ".[cholmod]" >"$venv/cholmod.log" 2>&1 && has_cholmod
}

if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    python=${PYTHON:-$(find_python 11 || true)}
    if ! is_python "$python" 11; then
        echo "vbglmm needs Python 3.11 or later with its venv module (python3-venv on Debian and Ubuntu)." >&2
        echo "Install one, or name it: make demo PYTHON=/path/to/python" >&2
        exit 1
    fi
    echo "Making a virtual environment in $venv with $("$python" --version)."
    "$python" -m venv "$venv"
fi
install_once "$venv" --editable ".[dev]"

if has_cholmod || install_cholmod; then
    echo "CHOLMOD is installed, and fits will use it."
else
    echo "CHOLMOD could not be installed: carrying on with the blocks solver, which gives the same results."
fi
