# `make demo` and `make test` do all their own set-up. Set PYTHON to choose the interpreter.
VENV ?= .venv
ARVIZ_VENV ?= .venv-arviz
CONDA_ENV ?= .venv-conda
BIN := $(VENV)/bin

.PHONY: demo test setup kernels lint types test-arviz test-conda vignettes clean

demo: setup
	$(BIN)/python tools/demo.py

# The tests need every kernel, so a second core compiles them while the first runs the other checks.
# Each test process keeps its BLAS to one thread, since idle ones spin and slow the other process severalfold.
test: setup
	@$(MAKE) --no-print-directory --jobs=2 --old-file=setup kernels lint types test-arviz
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=2 --dist=loadfile

setup:
	@PYTHON="$(PYTHON)" sh tools/setup.sh "$(VENV)"

kernels: setup
	$(BIN)/python -m vbglmm.precompile

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .

types: setup
	$(BIN)/python -m mypy

# Python 3.11 gets ArviZ 0.x and later versions get 1.x, whose interface differs.
test-arviz: setup
	@sh tools/test-arviz.sh "$(VENV)" "$(ARVIZ_VENV)"

# pip builds scikit-sparse 0.4 and conda-forge ships 0.5, whose interface differs. Needs micromamba, mamba or conda.
test-conda:
	@sh tools/test-conda.sh "$(CONDA_ENV)"

# Rewrites the vignettes' pages, with their output and figures.
vignettes: setup
	$(BIN)/python -m pip install --quiet ipykernel nbconvert
	$(BIN)/python tools/render_vignettes.py

clean:
	rm -rf "$(VENV)" "$(ARVIZ_VENV)" "$(CONDA_ENV)" build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
