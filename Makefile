# Each target sets up the environment that it needs. PYTHON picks the interpreter, which must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test oldest lint docs studies benchmark

demo: $(VENV)/.has-core
	$(BIN)/python -m cadlag

test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 -q

# The tests, with every dependency at the least version that pyproject.toml allows. That needs Python 3.11 or 3.12.
oldest: VENV = .venv-oldest
oldest:
	mkdir -p $(VENV)
	grep -oE '"[a-z-]+(\[[a-z,]+\])?>=[0-9.]+' pyproject.toml | sed -E 's/^"//; s/\[.*\]//; s/>=/==/' | grep -v hatchling > $(VENV)/least.txt
	PIP_CONSTRAINT=$(VENV)/least.txt $(MAKE) VENV=$(VENV) test

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx -W --keep-going -q -j auto docs docs/_build/html

studies: $(VENV)/.has-test
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/inference.py
	$(BIN)/python benchmarks/regression.py
	$(BIN)/python benchmarks/hidden.py
	$(BIN)/python benchmarks/spatial.py
	$(BIN)/python benchmarks/learning.py
	$(BIN)/python benchmarks/instruments.py
	$(BIN)/python benchmarks/bayesian.py
	$(BIN)/python benchmarks/cluster.py
	$(BIN)/python benchmarks/paper.py
	PYTHONPATH=tests $(BIN)/python benchmarks/laws.py
	HYPOTHESIS_PROFILE=long $(BIN)/python -m pytest -n auto --maxprocesses 4 -q tests/test_random_expressions.py
	HYPOTHESIS_PROFILE=long $(BIN)/python -m pytest -n auto --maxprocesses 4 -q tests/test_verification.py tests/test_studies.py
	HYPOTHESIS_PROFILE=long $(BIN)/python -m pytest -n auto --maxprocesses 4 -q tests/test_awkward.py tests/test_invariance.py

# The peers pin other versions of pandas, so they get an environment of their own.
benchmark: VENV = .venv-benchmark
benchmark:
	$(MAKE) VENV=$(VENV) $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/growth.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cadlag needs Python 3.11 or newer: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(if $(filter core,$*),,[$*])'
	@touch $@
