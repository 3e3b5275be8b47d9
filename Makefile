PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
BIN := $(VENV)/bin
SOURCES := $(shell find pymc_ggm -name '*.py')
STAMP := $(VENV)/installed-$(EXTRAS)

# numba does not notice when a function's callee changes, so any edit empties its cache.
export NUMBA_CACHE_DIR := $(abspath $(VENV))/numba-cache
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmarks ready

demo: ready
	$(BIN)/python docs/demo.py

test: ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(PYTEST_ARGS)

lint:
	$(MAKE) ready EXTRAS=test,lint,docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs:
	$(MAKE) ready EXTRAS=test,lint,docs
	$(BIN)/sphinx-build -q -W docs docs/_build/html
	$(BIN)/python docs/run_examples.py

benchmarks:
	$(MAKE) ready EXTRAS=benchmarks
	$(BIN)/python -m benchmarks $(BENCHMARK_ARGS)

ready: $(STAMP) $(NUMBA_CACHE_DIR)/fresh

$(STAMP): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$(EXTRAS)]' $(PINS)
	touch $@

$(NUMBA_CACHE_DIR)/fresh: $(SOURCES) | $(STAMP)
	rm -rf $(NUMBA_CACHE_DIR)
	mkdir -p $(NUMBA_CACHE_DIR)
	touch $@
