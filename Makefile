# Every target sets up .venv first. Only Python 3.11 or later is needed.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# On Linux, PyPI's torch is the CUDA build, of several GB. Set this to the address of PyTorch's
# CPU wheel index to avoid it. A CPU wheel that pip already finds is preferred without it.
TORCH_INDEX ?=

.PHONY: demo test lint bench

demo: .venv/.base
	$(BIN)/python examples/demo.py

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --quiet

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
	$(BIN)/python -m benchmarks speed

.venv/.base: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) torch
	$(PIP) --editable .
	touch $@

.venv/.dev: .venv/.base
	$(PIP) --editable '.[dev]'
	touch $@
