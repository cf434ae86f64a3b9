PYTHON ?= python3
CONSTRAINTS ?= constraints.txt
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS) --editable
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo install test test-all pytest lint compile benchmark docs

demo: .venv/core-installed
	$(BIN)/python examples/demo.py

install: compile

benchmark: install
	$(BIN)/python benchmarks/speed.py

docs: .venv/docs-installed
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html in a browser."

# The kernels compile on one core while the other checks the code.
test: .venv/all-installed
	$(MAKE) --jobs 2 lint compile
	$(PYTEST) -m "not slow"

# The slow tests also use plain Numba, whose kernels compile beside the first of them.
test-all: test
	HETBP_PLAIN_NUMBA=1 $(BIN)/hetbp run --slots 1 > /dev/null & $(PYTEST) -m slow && wait $$!

# All the tests, without lint and types.
pytest: compile
	$(PYTEST)

compile: .venv/all-installed
	$(BIN)/hetbp compile

lint: .venv/all-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The demo does without torch, and without bytecode for the many modules that it never imports.
.venv/core-installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) . --no-compile
	@touch $@

# The reference is read from the code, some of which imports torch.
.venv/docs-installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) ".[learn,docs]"
	@touch $@

.venv/all-installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) ".[learn,onnx,marl,cluster,docs,dev]"
	@touch $@ .venv/core-installed .venv/docs-installed
