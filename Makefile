PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test lint install clean

demo: $(VENV)/.runtime
	test -e demo/study.toml || $(BIN)/mfhpc init cavity demo
	$(BIN)/mfhpc run demo/study.toml
	$(BIN)/mfhpc report demo/campaign

# Idle BLAS threads spin, and would take half of the time.
test: $(VENV)/.development
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist loadgroup $(PYTEST_OPTIONS)

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.development

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@ $(VENV)/.runtime

clean:
	rm -rf $(VENV) demo build dist .*_cache .hypothesis
