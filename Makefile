# Needs only Python 3.11+ and make. Example: make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick test lint
.DELETE_ON_ERROR:

demo: $(VENV)/.base
	$(BIN)/jmcmc run configs/eight_schools.toml --out out/eight_schools --overwrite

quick: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jmcmc needs Python 3.11 or newer: run make with PYTHON=/path/to/python.")'
	@# --clear empties the folder, so it is given only for one that is already an environment.
	$(PYTHON) -m venv $(if $(wildcard $(VENV)/pyvenv.cfg),--clear) $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
