PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests of one file share compiled programs, so one worker takes them all.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
# Which tests `make test` runs, by their marks. Leave it empty for all.
MARKS ?= not slow

# For `make bench`. The newest JAX needs Python 3.12 or later, and an environment of its own.
POSTERIORS ?= ../shared/posteriors
NEWEST_VENV ?= .venv-newest
NEWER_PYTHON ?= $(shell for python in python3.14 python3.13 python3.12 \
	$$(ls -dr "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python 2>/dev/null); do \
	"$$python" -c 'import venv' 2>/dev/null && echo "$$python" && break; done)

.PHONY: demo test test-slow test-core lint docs bench gpu

demo: $(VENV)/.base
	$(BIN)/python -m ais_jax

test: $(VENV)/.dev
	$(PYTEST) -m "$(MARKS)"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-core: $(VENV)/.test
	$(PYTEST) -m core

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(if $(NEWER_PYTHON),$(MAKE) $(NEWEST_VENV)/.base VENV=$(NEWEST_VENV) PYTHON="$(NEWER_PYTHON)")
	$(BIN)/python -m benchmarks.speed $(ONLY) $(if $(QUICK),--quick) $(if $(REUSE),--reuse) \
		--posteriors "$(POSTERIORS)" --newest "$(NEWEST_VENV)/bin/python"

# It installs nothing: PYTHON must already have JAX for the GPU, and the library's dependencies.
gpu:
	$(PYTHON) -m benchmarks.gpu

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.bench $(VENV)/.dev $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
