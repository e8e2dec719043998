# Each target sets up .venv by itself. Pass overrides as in: make run ARGS="experiment=hospital"
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test lint docs benchmark

run: .venv/installed
	@$(BIN)/popctrl $(ARGS)

test: .venv/installed-dev
	@$(BIN)/python -m compileall -q popctrl  # for the tests that start processes, where Python writes no cache
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/python docs/build_site.py

benchmark: .venv/installed
	$(INSTALL) --editable '.[jax,do-mpc]'
	$(BIN)/python benchmarks/speed.py $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	@echo "Setting up .venv, which takes a few minutes the first time."
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	@touch $@
