PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test mutation clean

demo: $(VENV)/.base
	$(BIN)/multipack run two-packs

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@# Beside pyright, one short run compiles the kernels, which each worker would otherwise do for itself.
	$(BIN)/multipack run two-packs --set load.duration_s=1 --json --out $(VENV)/first-run > /dev/null & \
	$(BIN)/pyright --pythonpath $(BIN)/python && wait $$!
	@# The two workers fill the cores, so threads within them would only wait for each other.
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

mutation: $(VENV)/.mutation
	$(BIN)/python -m tests.tools.mutation $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ $(VENV)/.base

$(VENV)/.mutation: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[mutation]'
	touch $@ $(VENV)/.base

clean:
	rm -rf $(VENV) build dist *.egg-info .pytest_cache .ruff_cache .hypothesis
