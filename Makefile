PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest
NEWEST := .venv-newest
NEWEST_PYTHON ?= python3.14
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-all test-calibration test-thresholds test-lowest test-newest
.PHONY: lint site benchmark accelerator experiments

demo: $(VENV)/.has-core
	$(BIN)/chmm-jax demo

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m "slow and not optimised and not calibration"
	$(PYTEST) -m "optimised and not calibration"

test-calibration: $(VENV)/.has-test
	$(PYTEST) -m calibration

test-thresholds: $(VENV)/.has-test
	$(PYTEST) -m threshold

# Installs the lowest version of every dependency, in an environment of its own, and fits with them.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/lowest_versions.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/pins.txt --editable '.[formats]' \
		hypothesis odfpy polars pytest xlwt
	$(LOWEST)/bin/chmm-jax demo --out $(LOWEST)/run
	$(LOWEST)/bin/pytest -m "not optimised" tests/tables tests/storage tests/cli/test_commands.py

# Installs the newest version of every dependency, in an environment of its own, and tests with them.
test-newest:
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(MAKE) VENV=$(NEWEST) test test-thresholds

lint: $(VENV)/.has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

site: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks

# For an NVIDIA GPU, first: $(BIN)/pip install --editable '.[cuda]'
accelerator: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.accelerator --out results/accelerator

experiments: $(VENV)/.has-core
	$(BIN)/python -m experiments all --out results

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# The peers that the benchmarks time are no dependency of the package, not even an optional one.
$(VENV)/.has-benchmark: pyproject.toml benchmarks/requirements.txt | $(BIN)/python
	$(BIN)/pip install --quiet --editable . --requirement benchmarks/requirements.txt
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
