PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-outside test-jax lint examples bench gpu-check

demo: $(VENV)/.installed
	$(BIN)/posstend demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses auto --dist loadfile --ignore tests/examples -m "not outside and not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses auto --dist loadfile --ignore tests/examples -m "slow and not outside"

# The tests that need what no clone has: the real tables in ../shared/data, or browsers.
test-outside: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses auto --dist loadfile --ignore tests/examples -m outside

# The tests whose outcome can depend on JAX's version: not those that read files, draw pages, or
# measure the methods' statistics on many tables.
APART_FROM_JAX = examples tables report results routine released cli/test_answer.py cli/test_detect.py \
	cli/test_study.py detection/test_faults.py detection/test_totals.py \
	methods/adaptive/test_alarm_rate.py methods/adaptive/test_faults.py \
	methods/adaptive/test_real_tables.py methods/paper/test_real_counts.py

test-jax: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses auto --dist loadfile $(APART_FROM_JAX:%=--ignore tests/%)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports --no-cache

# The README, docs/, docstrings and notebooks, and an install from a wheel and from git.
examples: $(VENV)/.installed-dev
	POSSTEND_SMALL=1 $(BIN)/pytest --numprocesses auto --doctest-modules posstend_jax tests/examples

bench: $(VENV)/.installed-dev
	$(BIN)/python -m bench

# Compiles for an H100 with no GPU. The CUDA plug-in (1.2 GB) must be at JAX's own version.
GPU_JAX ?= 0.10.2
GPU_VENV ?= $(VENV)/gpu-$(GPU_JAX)

gpu-check: $(GPU_VENV)/.installed
	$(GPU_VENV)/bin/python -m bench.gpu.check

$(GPU_VENV)/.installed:
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet jax==$(GPU_JAX) jaxtyping optax \
		jax-cuda12-plugin==$(GPU_JAX) jax-cuda12-pjrt==$(GPU_JAX) nvidia-cuda-nvcc-cu12
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
