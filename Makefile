PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-kernel test-floors lint bench clean

demo: $(VENV)/.has-package
	$(BIN)/cvxbmal demo

# Each core runs tests already, so BLAS gets one thread. The tests of threading ask for their own.
test: $(VENV)/.has-dev
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4

# The solver's tests again, on another of OpenBLAS's kernels, whose last digits differ.
test-kernel: $(VENV)/.has-dev
	OPENBLAS_NUM_THREADS=1 OPENBLAS_CORETYPE=$$($(BIN)/python .ci/other_kernel.py) $(BIN)/pytest --numprocesses auto --maxprocesses 4 \
		tests/core tests/solvers tests/test_api.py tests/test_constraints.py

# The tests on the oldest version of each dependency that pyproject.toml allows.
test-floors:
	$(PYTHON) -m venv --clear build/floors
	$(PYTHON) .ci/floors.py > build/floors.txt
	build/floors/bin/pip install --quiet --constraint build/floors.txt --editable '.[test]'
	build/floors/bin/pytest --numprocesses auto --maxprocesses 4

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-package
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/plugin.py
	$(BIN)/python benchmarks/limits.py

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.has-package
