PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-lowest lint docs benchmark

demo: .venv/core
	$(BIN)/lowrank-riccati reduce matrices/fem_heat.mat --tol 1e-4 -o rom.mat

test test-all: .venv/test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(if $(filter test-all,$@),--slow) $(OPTIONS)

test-lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	$(BIN)/mkdocs build

benchmark: .venv/benchmark
	$(BIN)/python benchmarks/suite.py

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

# One stamp for each extra in pyproject.toml.
.venv/%: .venv/core
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@
