PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-slow test-core lint

demo: $(VENV)/.base
	$(BIN)/python -m ais_jax

test: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-core: $(VENV)/.test
	$(PYTEST) --dist loadfile -m "core and not slow"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
