PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs figures studies bench bench-long

demo: $(VENV)/.has-base
	$(BIN)/robustdc design mixing-tank-2 --report tank.html

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/manual

figures: $(VENV)/.has-base
	$(BIN)/python docs/figures/draw.py

studies: $(VENV)/.has-test
	$(BIN)/python -m pytest -v -m study

# One thread, so that CPU times count no idle spinning in the linear algebra.
BENCH := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/python

bench: $(VENV)/.has-bench
	for name in simulation evaluation design scaling models tanks lyapunov; do $(BENCH) benchmarks/bench_$$name.py || exit 1; done
	$(BENCH) benchmarks/bench_ssv.py --quick

bench-long: $(VENV)/.has-bench
	for name in ssv enclosure integrators back_off mpc tennessee_eastman; do $(BENCH) benchmarks/bench_$$name.py || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
