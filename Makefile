PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint figures figures-quick benchmarks reference
.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed
	$(BIN)/jaxlr compare

test: $(VENV)/installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(VENV)/installed-experiments
	$(BIN)/python experiments/all_figures.py --out docs/figures

figures-quick: $(VENV)/installed-experiments
	$(BIN)/python experiments/all_figures.py --quick

benchmarks: $(VENV)/installed-experiments
	@for script in experiments/benchmarks/*.py; do printf '\n%s\n\n' $$script; $(BIN)/python $$script || exit 1; done

reference: $(VENV)/installed
	$(BIN)/python docs/build_reference.py

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
