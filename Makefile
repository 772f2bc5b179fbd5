PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each worker has one core, and BLAS's idle threads would spin on the others.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all test-oldest lint figures figures-quick benchmarks devices docs serve
.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed
	$(BIN)/jaxlr compare

# TESTS="tests/io tests/cli" runs only those.
test: $(VENV)/installed-test
	$(PYTEST) -m "not long" $(TESTS)

test-all: $(VENV)/installed-test
	$(PYTEST) $(TESTS)

# The tests on exactly the lower bounds that pyproject.toml declares.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q -e ".[test]" $$(sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml)
	$(MAKE) test-all VENV=.venv-oldest

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(VENV)/installed-experiments
	$(BIN)/python experiments/all_figures.py --out docs/figures
	rm -rf build/examples
	$(BIN)/python docs/run_examples.py build/examples docs/*.md docs/tutorials/*.py
	cp build/examples/*/*.png docs/figures

figures-quick: $(VENV)/installed-experiments
	$(BIN)/python experiments/all_figures.py --quick

# Rewrites docs/measurements.md. DATA=FOLDER adds the real matrices, and ONLY="^sense" picks by pattern.
benchmarks: $(VENV)/installed-experiments
	$(BIN)/python experiments/benchmarks/record.py $(ONLY)

devices: $(VENV)/installed
	$(BIN)/python experiments/benchmarks/devices.py --jobs $(or $(JOBS),1)

# ruff formats the signatures, and is found on the path.
docs: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

serve: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs serve --open

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
