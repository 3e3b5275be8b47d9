PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
MARKS ?= quick
JOBS ?= auto
BIN := $(VENV)/bin
STAMP := $(VENV)/installed-$(EXTRAS)

unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmarks ready

demo: ready
	$(BIN)/python docs/demo.py

test: ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n $(JOBS) -m '$(MARKS)' $(PYTEST_ARGS)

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

ready: $(STAMP)

$(STAMP): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$(EXTRAS)]' $(PINS)
	touch $@
