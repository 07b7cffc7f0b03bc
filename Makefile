# Everything is installed into .venv. docs/install.md describes the targets.

PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
STAMPS := .venv/stamps
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --prefer-binary
PYTEST := $(BIN)/python -m pytest -n $(JOBS) --dist worksteal --max-worker-restart 0

.PHONY: run install test test-quick bench lint docs petsc pins kernels
.NOTPARALLEL:

run: install
	mkdir -p out
	$(BIN)/mpirun -n 2 $(BIN)/hydra passage configs/tree.toml --plot out/tree.png
	$(BIN)/hydra validate configs/tree.toml

install: $(STAMPS)/solver

test-quick: $(STAMPS)/extras
	$(PYTEST) -m "not petsc and not slurm and not slow"

test: test-quick
	scripts/test-rest $(PYTEST)

# Status 77 means that a system package is missing. The benchmarks then run without PETSc.
bench: $(STAMPS)/extras
	scripts/install-petsc || [ $$? = 77 ]
	$(BIN)/python benchmarks/run.py $(if $(filter-out 0,$(FULL)),--full)

lint: $(STAMPS)/extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(STAMPS)/extras
	$(BIN)/mkdocs build --strict

petsc: install
	scripts/install-petsc

# Lists the kernels of a common run, which a first run compiles in parallel. A test says when the list is out of date.
kernels: install
	$(BIN)/python scripts/list-kernels hydra/hydra_passage/core/common_kernels.txt

# Records the versions in .venv for CI. To move to the latest: rm -rf .venv && make test pins
pins: $(STAMPS)/extras
	scripts/install-petsc
	scripts/install-other-mpis
	scripts/write-pins

# The other programs come with pip, so a creation that failed halfway is tried again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

$(STAMPS)/solver: pyproject.toml | $(BIN)/pip
	@echo "Installing HYDRA and its libraries into .venv"
	$(PIP_INSTALL) --editable '.[mpich]'
	@$(BIN)/python -m compileall -q hydra partition launch
	@echo "Compiling the network simulator"
	@$(BIN)/hydra simulate configs/search.toml --samples 100 --quiet > /dev/null
	@mkdir -p $(STAMPS) && touch $@

$(STAMPS)/extras: $(STAMPS)/solver
	@echo "Installing the test and docs tools, Mt-KaHyPar, Storm and Ciw into .venv"
	$(PIP_INSTALL) --editable '.[mpich,dev,docs,hypergraph,peers]'
	@touch $@
