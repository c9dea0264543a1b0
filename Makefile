# Every target sets up .venv first. Only Python 3.11 or later is needed.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# On Linux, PyPI's torch is the CUDA build, of several GB. Set this to the address of PyTorch's
# CPU wheel index to avoid it. A CPU wheel that pip already finds is preferred without it.
TORCH_INDEX ?=

.PHONY: demo test test-lowest coverage lint docs dist bench gpu

demo: .venv/.base
	$(BIN)/python examples/demo.py

# One thread each, also in the processes that tests start.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet

coverage: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --quiet --cov torch_misync --cov-report term-missing:skip-covered

# The tests again, with each direct dependency but torch at the lowest version that setup.cfg allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python tests/lowest_versions.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) "$$(grep ^torch= constraints.txt)"
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt --editable '.[dev]'
	.venv-lowest/bin/python -m pytest --numprocesses 2 --quiet

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build

# Each archive is installed outside the checkout, beside the dependencies in .venv, and must solve a graph there.
dist: .venv/.dev
	rm -rf dist
	$(BIN)/python -m build --no-isolation > /dev/null
	$(BIN)/twine check --strict dist/*
	$(BIN)/python tests/installed.py dist/*

bench: .venv/.dev
	$(BIN)/python -m benchmarks speed

# The tests that use a CUDA device, and then one table of every path on it, even if they fail.
gpu: .venv/.dev
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'this build of PyTorch sees no CUDA device'"
	$(BIN)/python -m pytest --quiet -k cuda; tests=$$?; $(BIN)/python -m benchmarks device --device cuda && exit $$tests

.venv/.base: setup.cfg torch_misync/linalg/kernels.c constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) torch
	$(PIP) --editable .
	touch $@

.venv/.dev: .venv/.base
	$(PIP) --editable '.[dev]'
	touch $@
