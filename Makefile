PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# More than two cores have, since the tests with real processes mostly wait.
WORKERS := -n 5 --dist worksteal
# They start the proxy some hundred times.
unexport PYTHONDONTWRITEBYTECODE

# The compiled build is kept apart from the checkout, so that it never hides an edit.
COMPILED := build/compiled
IN_COMPILED := PYTHONSAFEPATH=1 PYTHONPATH=$(CURDIR)/$(COMPILED):$(CURDIR) $(BIN)/python
SOURCES := pyproject.toml setup.py $(shell find proxy -name '*.py')

.PHONY: demo test lint wheel test-compiled test-sctp model chaos soak overload fuzz bench

demo: $(VENV)/.installed
	@$(BIN)/dgproxy demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest $(WORKERS) $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(COMPILED)/.built

test-compiled: wheel
	$(IN_COMPILED) -m pytest $(WORKERS) -o pythonpath= $(ARGS)

test-sctp: $(VENV)/.installed-dev
	$(BIN)/python -m tests.interop.sctp

model: wheel
	$(IN_COMPILED) -m tests.model --histories 100000 --jobs 2 $(ARGS)

chaos: wheel
	$(IN_COMPILED) -m tests.chaos --rounds 100 $(ARGS)

soak overload: wheel
	$(IN_COMPILED) -m tests.chaos.$@ $(ARGS)

fuzz: wheel
	$(BIN)/pip install --quiet atheris
	$(BIN)/python -m tests.fuzz $(ARGS)
	$(IN_COMPILED) -m tests.fuzz $(ARGS)

bench: wheel
	$(IN_COMPILED) -m tests.bench $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed

$(COMPILED)/.built: $(SOURCES) | $(VENV)/.installed-dev
	rm -rf dist $(COMPILED)
	$(BIN)/python -m build --outdir dist . > /dev/null
	$(BIN)/python -m zipfile --extract dist/*.whl $(COMPILED)
	$(IN_COMPILED) -m proxy --version | grep compiled
	@touch $@
