PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests of one file share compiled programs, so one worker takes them all.
PYTEST = bin/pytest -q -n auto --maxprocesses 4 --dist loadfile
# Which tests `make test` runs, by their marks. Leave it empty for all.
MARKS ?= not slow

# The newest JAX needs Python 3.12 or later, so the demo and the benchmarks look for such a one.
NEWEST_PYTHON ?= $(or $(shell for python in python3.14 python3.13 python3.12 \
	$$(ls -dr "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python 2>/dev/null); do \
	"$$python" -c 'import venv' 2>/dev/null && echo "$$python" && break; done),$(PYTHON))
NEWEST_VENV ?= .venv-newest
OLDEST_VENV ?= .venv-oldest
IN_NEWEST = VENV=$(NEWEST_VENV) PYTHON="$(NEWEST_PYTHON)"
POSTERIORS ?= ../shared/posteriors

.PHONY: demo test test-slow test-core lint docs bench gpu

demo:
	$(MAKE) $(NEWEST_VENV)/.base $(IN_NEWEST)
	$(NEWEST_VENV)/bin/python -m ais_jax

# ArviZ's first import of the day writes a file, over which two workers would collide.
test: $(VENV)/.dev
	$(BIN)/python -W ignore -c "import arviz"
	OMP_NUM_THREADS=1 $(VENV)/$(PYTEST) -m "$(MARKS)"

test-slow:
	$(MAKE) test MARKS=slow

test-core:
	$(MAKE) $(NEWEST_VENV)/.test $(IN_NEWEST)
	OMP_NUM_THREADS=1 $(NEWEST_VENV)/$(PYTEST) -m core

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench:
	$(MAKE) $(NEWEST_VENV)/.bench $(IN_NEWEST)
	$(MAKE) $(OLDEST_VENV)/.base VENV=$(OLDEST_VENV) PINS="jax==0.10.*"
	$(NEWEST_VENV)/bin/python -m benchmarks.speed $(ONLY) $(if $(QUICK),--quick) \
		$(if $(REUSE),--reuse) --posteriors "$(POSTERIORS)" --oldest "$(OLDEST_VENV)/bin/python"

# It installs nothing: PYTHON must already have JAX for the GPU, and the library's dependencies.
gpu:
	$(PYTHON) -m benchmarks.gpu

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable . $(foreach pin,$(PINS),"$(pin)")
	touch $@

$(VENV)/.bench $(VENV)/.dev $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
