# Every target sets up what it needs. For another interpreter: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SOURCE := $(CURDIR)

.PHONY: demo test lint types calibrate bench setup

demo: setup
	$(BIN)/ppmodels fit ppmodels/datasets/files/ridgecrest.csv --window 2019-07-06T03:20 2019-07-13T03:20 \
		--model poisson --model hawkes --out build/demo

test: setup
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow setuptools' package-dir, so it reads a tree of links that has the installed shape.
types: setup
	rm -rf build/types && mkdir -p build/types/ppmodels
	ln -s $(SOURCE)/ppmodels/* $(SOURCE)/inference $(SOURCE)/diagnostics build/types/ppmodels/
	cd build/types && $(BIN)/mypy --config-file $(SOURCE)/pyproject.toml --cache-dir $(SOURCE)/.mypy_cache -p ppmodels

# Both take ONLY=name to run the studies whose names contain it.
calibrate: setup
	$(BIN)/python benchmarks/calibrate.py $(ONLY)

bench: setup .venv-peers/installed
	$(BIN)/python benchmarks/bench.py $(ONLY)

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@
