# Every target sets up what it needs, in .venv, with nothing but Python 3.11 or newer.
PYTHON ?= python3
# DAPPER needs Python 3.12 or newer.
PEERS_BASE ?= python3.12
# make test-pythons needs each of these as a command, such as python3.12.
PYTHONS := 3.11 3.12 3.13
VENV ?= .venv
PIP_FLAGS ?= --quiet
BIN := $(VENV)/bin

.PHONY: demo test lint install bench bench-scaling bench-overheads bench-methods bench-systems bench-sharing bench-sweeps
.PHONY: bench-cluster bench-service bench-preset bench-prediction test-oldest test-pythons test-walltime soak

demo: install
	$(BIN)/nenkf run sweeps/case1-estimate.toml --out demo/estimate.zarr --pack auto --set repeats=4 --set cycles=2500
	$(BIN)/nenkf run sweeps/case1-grid.toml --out demo/grid.zarr --pack auto --set repeats=4 --set grid.noise.sigma.step=0.125
	$(BIN)/nenkf report demo/estimate.zarr demo/grid.zarr --out demo/report.html

# Three processes keep two cores busy while a test waits for a cluster or a queue.
test: $(VENV)/with-test
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -n 2 --dist loadfile $(ARGS)

test-pythons: $(VENV)/with-test $(PYTHONS:%=.venv-python%/installed)
	NENKF_PYTHONS="$(PYTHONS:%=$(CURDIR)/.venv-python%/bin/python)" $(BIN)/pytest tests/pythons $(ARGS)

test-walltime: $(VENV)/with-test
	$(BIN)/pytest -s tests/clusters/walltime.py

soak: $(VENV)/with-test
	PYTHONPATH=tests $(BIN)/python -m resilience.soak $(ARGS)

lint: $(VENV)/with-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: $(VENV)/installed

bench: install .venv-peers/installed
	$(BIN)/python benchmarks/compare.py $(ARGS)
	$(BIN)/python benchmarks/sizes.py $(ARGS)

bench-methods: .venv-particles/installed

bench-systems: .venv-peers/installed

bench-service: $(VENV)/with-test

bench-scaling bench-overheads bench-methods bench-systems bench-sharing bench-sweeps bench-cluster bench-service bench-preset bench-prediction: bench-%: install
	$(BIN)/python benchmarks/$*.py $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install $(PIP_FLAGS) --editable .
	$(BIN)/python -m compileall -q nenkf_dask
	touch $@

$(VENV)/with-%: $(VENV)/installed
	$(BIN)/python -m pip install $(PIP_FLAGS) --editable '.[$*]'
	touch $@

.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install $(PIP_FLAGS) --constraint .venv-oldest/constraints.txt --editable '.[test]'
	touch $@

.venv-python%/installed: pyproject.toml
	python$* -m venv $(@D)
	$(@D)/bin/python -m pip install $(PIP_FLAGS) --editable .
	touch $@

.venv-peers/installed:
	$(PEERS_BASE) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet 'dapper>=1.8,<1.9' jax
	touch $@

.venv-particles/installed:
	$(PYTHON) -m venv .venv-particles
	.venv-particles/bin/python -m pip install --quiet 'particles>=0.4,<0.5'
	touch $@
