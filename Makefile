# Each target makes its own environment, from the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e

.PHONY: run readme test test-slow test-false-alarms test-conformance lint examples docs benchmark

run: $(VENV)/.run
	$(BIN)/pilottrack validate

readme: $(VENV)/.test
	$(BIN)/pytest -m examples tests/test_examples.py -k README

# A file's tests share their data and compiled code, so each file goes to one worker.
test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m slow

test-false-alarms: $(VENV)/.test
	$(BIN)/pytest -n auto -m false_alarms

test-conformance: $(VENV)/.test
	$(BIN)/pytest -n auto -m '' tests/test_conformance.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python

examples: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist worksteal -m examples

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

benchmark: $(VENV)/.benchmark
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/waiting.py
	$(BIN)/python benchmarks/wideband.py
	$(BIN)/python benchmarks/grant_free.py speed
	$(BIN)/python benchmarks/packets.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pilottrack needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
