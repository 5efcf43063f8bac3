# Functions shared by the set-up scripts.

# Succeeds if $1 runs and is Python 3.$2 or later. A name on PATH is no proof: a version manager's shim may not run.
is_python() {
    "$1" -c "import sys; sys.exit(sys.version_info < (3, $2))" >/dev/null 2>&1
}

# Prints a Python 3.$1 or later that can make virtual environments, or fails.
find_python() {
    for candidate in python3 python python3.13 python3.12 python3.11 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        if is_python "$candidate" "$1" && "$candidate" -c "import ensurepip, venv" >/dev/null 2>&1; then
            echo "$candidate"
            return 0
        fi
    done
    return 1
}

# Runs `pip install` in the environment $1 with the other arguments, unless pyproject.toml is as it was last time.
install_once() {
    environment=$1
    shift
    cmp -s pyproject.toml "$environment/installed.toml" && return 0
    echo "Installing vbglmm and its dependencies in $environment."
    "$environment/bin/python" -m pip install --quiet --disable-pip-version-check "$@"
    cp pyproject.toml "$environment/installed.toml"
}
