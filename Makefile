PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo serve test test-minimums lint

demo: $(VENV)/.installed
	rm -rf runs/demo
	$(BIN)/ggt-lab run protocols/ward-screen.yaml --out runs/demo

serve: $(VENV)/.installed
	$(BIN)/ggt-lab serve runs --practice

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

test-minimums: $(VENV)-minimums/.installed
	$(VENV)-minimums/bin/pytest -n 2 --dist loadfile tests/bench tests/protocol tests/labs/files/test_judging.py tests/labs/files/test_fail_closed.py tests/web/test_guards.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)-minimums/.installed: pyproject.toml minimums.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -c minimums.txt -e . httpx hypothesis jsonschema openpyxl pytest pytest-xdist
	touch $@
