PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# After a plain `pip install .`, pip leaves the compiled kernels behind, and their folders would hide the clone.
INSTALL = rm -rf $(VENV)/lib/python*/site-packages/multipack && $(BIN)/python -m pip install --quiet

.PHONY: demo test lowest mutation clean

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

# The tests with the oldest version that pyproject.toml allows of each library, and that has a wheel for
# $(PYTHON). filterpy 1.4.5 has no wheel, and needs no compiler.
lowest: LOWEST = $(VENV)-lowest
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile pyproject.toml --quiet --python $(LOWEST) --resolution lowest-direct \
		--extra exact --extra hardware --extra studies --only-binary :all: --no-binary filterpy \
		--output-file $(LOWEST)/versions.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt --editable '.[dev]'
	$(LOWEST)/bin/multipack run two-packs --json --out $(LOWEST)/first-run > /dev/null
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n 2 --dist loadfile $(ARGS)

mutation: $(VENV)/.mutation
	$(BIN)/python -m tests.tools.mutation $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[dev]'
	touch $@ $(VENV)/.base

$(VENV)/.mutation: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[mutation]'
	touch $@ $(VENV)/.base

clean:
	rm -rf $(VENV) $(VENV)-lowest build dist *.egg-info .pytest_cache .ruff_cache .hypothesis
