# Every target sets up what it needs. For another interpreter: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SOURCE := $(CURDIR)

.PHONY: demo test test-slow lint types docs pictures notebooks cases installs calibrate bench setup installed-shape

demo: $(VENV)/library
	$(BIN)/ppmodels fit ppmodels/datasets/files/ridgecrest.csv --window 2019-07-06T03:20 2019-07-13T03:20 \
		--model poisson --model hawkes --out build/demo

# Two processes on two cores gain nothing from threads, in BLAS or in the compiler. With the same flags, they also find
# each other's compiled code on disk.
ONE_CORE := OPENBLAS_NUM_THREADS=1 XLA_FLAGS="--xla_cpu_parallel_codegen_split_count=1 $(XLA_FLAGS)"
# Each worker takes a run of neighbouring tests, which share fits and compiled code, and then relieves the other.
PYTEST := $(ONE_CORE) $(BIN)/pytest -q -n 2 --dist worksteal --durations=25

test: setup
	$(PYTEST) -m "not slow and not long"

test-slow: setup
	$(PYTEST) -m "slow and not long"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and the API reference do not follow setuptools' package-dir, so they read a copy that has the installed shape.
installed-shape:
	rm -rf build/source && mkdir -p build/source && cp -Rp ppmodels build/source && cp -Rp inference diagnostics build/source/ppmodels

types: setup installed-shape
	cd build/source && $(BIN)/mypy --config-file $(SOURCE)/pyproject.toml --cache-dir $(SOURCE)/.mypy_cache -p ppmodels

docs: setup installed-shape
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# From the code on each page. ONLY=word picks some pages.
pictures: setup
	$(BIN)/python docs/draw.py $(ONLY)

# ONLY=word picks some, and SAVE=--save stores their outputs.
notebooks: setup
	PATH="$(BIN):$$PATH" $(ONE_CORE) $(BIN)/python notebooks/run.py $(ONLY) $(SAVE)

# Real data, from file to figure. ONLY=word picks some.
cases: setup
	$(ONE_CORE) $(BIN)/python cases/run.py $(ONLY)

# The main job, away from the checkout, after installing in each of the ways in FROM.
FROM ?= wheel sdist git read-only lowest
installs: setup
	PYTHON=$(BIN)/python tests/installs.sh $(FROM)

# Both take ONLY=name to run the studies whose names contain it, and RESUME=1 to keep those that ran on this code.
calibrate: setup
	$(BIN)/python benchmarks/calibrate.py $(ONLY)

# AGAINST=commit times the library against itself at that commit, and leaves the peers out.
bench: setup $(if $(AGAINST),,.venv-peers/installed)
	AGAINST=$(AGAINST) $(BIN)/python benchmarks/bench.py $(ONLY)

setup: $(VENV)/installed

# The library alone, with no development tools.
$(VENV)/library: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ $(VENV)/library

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	touch $@
