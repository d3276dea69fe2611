PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark experiments

demo: $(VENV)/.has-core
	$(BIN)/chmm-jax demo

test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not optimised"
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m optimised

lint: $(VENV)/.has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks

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
