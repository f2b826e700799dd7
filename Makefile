# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs clean

demo: $(VENV)/.core
	$(BIN)/extremofit example rain.nc
	$(BIN)/extremofit autofit rain.nc --duration 1h,6h --return-period 10,100 --report report.html

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Sphinx deals the pages in a few chunks of unequal cost, so it takes three jobs to fill two cores.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --jobs 3 --doctree-dir build/doctrees docs site

clean:
	rm -rf $(VENV) build site docs/gallery docs/reference

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
