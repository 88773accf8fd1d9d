PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick studies lint bench wheel lowest

demo: .venv/.run
	$(BIN)/streamest demo

# Tests start some hundred commands. Where Python writes no bytecode, each would compile the package anew.
test: .venv/.test
	$(BIN)/python -m compileall -q streamest drivers replay_data
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# The tests that start no process, of the parts that everything else rests on.
QUICK := tests/model tests/propagation tests/clicks tests/formats tests/wire tests/filter/test_bank.py \
	tests/filter/test_intake.py tests/daemon/test_stream.py tests/estimate/test_rounding.py tests/test_promises.py

quick: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m 'not study and not slow' $(QUICK)

studies: .venv/.test
	$(BIN)/pytest -m study -s

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint deploy/Dockerfile

bench: .venv/.test
	$(BIN)/python -m benchmarks

wheel: .venv/.lint
	bash .ci/check-install $(BIN)/python

lowest: | $(BIN)/python
	bash .ci/check-lowest $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@

.venv/.lint: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $@
