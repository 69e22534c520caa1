PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin

.PHONY: run test lint bench test-oldest

run: .venv/with-core
	@$(BIN)/gge replicate technology --quick

test: .venv/with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/with-bench
	$(BIN)/python benchmarks/solve.py
	$(BIN)/python benchmarks/sweep.py
	$(BIN)/python benchmarks/calibrations.py bootstrap
	$(BIN)/python benchmarks/calibrations.py schooling
	$(BIN)/python benchmarks/calibrations.py marriage
	$(BIN)/python benchmarks/command_line.py

# The tests, with every dependency at the lower bound that pyproject.toml states.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z0-9-]*\)>=\([0-9.]*\)",$$/\1==\2/p; s/^dask = \["\(.*\)>=\(.*\)"\]/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/pins.txt --editable ".[test]"
	.venv-oldest/bin/python -m pytest -n 2 --dist loadfile

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
