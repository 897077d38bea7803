PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile

# pip compiles nothing, so Python must cache what it imports or every process compiles it anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench bench-large clean

demo: $(VENV)/.installed
	@mkdir -p build/demo
	$(BIN)/plexnorm tampor examples/walkthrough.csv --mode hybrid -o build/demo/normalized.csv \
		--report build/demo/report.html
	@$(BIN)/python examples/what_changed.py examples/walkthrough.csv build/demo/normalized.csv

# One thread a worker: the tables are small, and there is a worker for each core already.
test: lint
	POLARS_MAX_THREADS=1 OPENBLAS_NUM_THREADS=1 RUST_BACKTRACE=0 $(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/in_memory.py
	$(BIN)/python benchmarks/sql.py

bench-large: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/out_of_core.py

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/.installed
