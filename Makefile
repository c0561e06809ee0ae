# Each target makes the virtual environment that it needs. None needs root.
PYTHON ?= python3
# auto: the system's MPI if there is one. mpich: always the wheel.
MPI ?= auto
# conda or complex: conda-forge's PETSc and DOLFINx. openmpi: its PETSc on Open MPI. debian: Debian's.
# pip: build the newest PETSc. auto: the first of conda, debian and pip that can be had.
PETSC ?= auto
RANKS ?= 1 2 3 4
VENV ?= .venv
PETSC_VENV ?= .venv-petsc-$(PETSC)

# conda's activation scripts need it.
SHELL := bash

# Let Open MPI start more ranks than there are cores, and run as root in a container.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1

# Without bytecode, each of the hundreds of processes that the tests start compiles parcg's sources anew.
unexport PYTHONDONTWRITEBYTECODE
MAKEFLAGS += --no-print-directory

# setuptools prints a caution at every editable install.
QUIET_BUILD = PYTHONWARNINGS="ignore:Editable installation"

USE = . $(VENV)/bin/activate &&
USE_PETSC = . $(PETSC_VENV)/bin/activate &&
# A hung rank would wait for ever.
LIMIT := $(shell command -v timeout >/dev/null && echo timeout --foreground -k 10 3000)
# Ranks that share a core take turns at each step of a sum, and this way has half the steps of MPICH's choice.
FEW_STEPS = MPIR_CVAR_ALLREDUCE_INTRA_ALGORITHM=recursive_doubling
# In a rule whose stem is a number of ranks.
PYTEST_ON_RANKS = $(if $(filter-out 1,$*),OMP_NUM_THREADS=1) $(if $(filter-out 1 2,$*),$(FEW_STEPS)) \
	$(LIMIT) mpiexec -n $* python -m pytest -q --with-mpi </dev/null
PYTEST = python -m pytest -q </dev/null
# $(call side_by_side,TARGETS), where a+b is one after the other
side_by_side = $(PYTHON) .ci/side-by-side $(foreach target,$(1),"$(MAKE) -j1 $(subst +, ,$(target))")
# Two ranks run last and alone, so that they truly run at once.
TWO = $(filter 2,$(RANKS))
ONE = $(filter 1,$(RANKS))
MORE = $(filter-out 1 2,$(RANKS))

.PHONY: demo test test-slow test-launched test-project test-slow-launched test-doctor test-petsc test-dolfinx \
	test-complex test-debian test-many-ranks test-cholmod test-package test-slurm test-site docs tutorials forecast lint bench clean

demo: $(VENV)/ready
	$(USE) $(LIMIT) mpiexec -n 2 parcg solve diffusion3d:100 </dev/null

# One rank compiles the kernels, which the examples in test-project would each compile on three.
test: $(VENV)/ready-dev
	@$(call side_by_side,test-launched $(ONE:%=test-ranks-%+)test-project $(MORE:%=test-ranks-%))
	@$(if $(TWO),$(MAKE) test-ranks-2)

test-slow: $(VENV)/ready-dev
	@$(call side_by_side,$(MORE:%=test-slow-ranks-%) test-slow-launched $(ONE:%=test-slow-ranks-%) test-doctor test-many-ranks)
	@$(if $(TWO),$(MAKE) test-slow-ranks-2)

test-petsc: $(PETSC_VENV)/ready
	@$(call side_by_side,$(RANKS:%=test-petsc-%))

test-ranks-%: $(VENV)/ready-dev
	$(USE) $(PYTEST_ON_RANKS) tests/ranks -m "not slow"

test-slow-ranks-%: $(VENV)/ready-dev
	$(USE) $(PYTEST_ON_RANKS) tests/ranks -m slow

test-petsc-%: $(PETSC_VENV)/ready
	$(USE_PETSC) $(PYTEST_ON_RANKS) tests/petsc $(if $(filter 2,$*),tests/ranks/test_interface.py tests/ranks/test_direct.py)

test-launched: $(VENV)/ready-dev
	$(USE) $(PYTEST) tests/launched --ignore tests/launched/test_project.py -m "not slow"

test-project: $(VENV)/ready-dev
	$(USE) $(PYTEST) tests/launched/test_project.py -m "not slow"

test-slow-launched: $(VENV)/ready-dev
	$(USE) $(PYTEST) tests/launched --ignore tests/launched/test_doctor.py \
		--ignore tests/launched/test_many_ranks.py -m slow

test-many-ranks: $(VENV)/ready-dev
	$(USE) $(PYTEST) tests/launched/test_many_ranks.py

test-doctor: $(VENV)/ready-dev
	$(USE) $(PYTEST) tests/launched/test_doctor.py

test-dolfinx: $(PETSC_VENV)/ready
	$(USE_PETSC) $(PYTEST) tests/dolfinx

# With PETSC=complex.
test-complex: $(PETSC_VENV)/ready
	$(USE_PETSC) OMP_NUM_THREADS=1 $(LIMIT) mpiexec -n 2 $(PYTEST) --with-mpi \
		tests/petsc/test_ksp.py tests/petsc/test_ghosts.py tests/petsc/test_mumps.py
	$(USE_PETSC) $(PYTEST) tests/dolfinx -k helmholtz

# With PETSC=debian.
test-debian: $(PETSC_VENV)/ready
	$(USE_PETSC) $(PYTEST) tests/debian

# Beside the environment, so that the other tests still use SuperLU.
test-cholmod: $(VENV)/ready-dev
	$(USE) pip install -q --no-deps --upgrade --target build/cholmod "scikit-sparse<0.5"
	$(USE) export PYTHONPATH=build/cholmod && python -c "import sksparse.cholmod" && \
		$(PYTEST) --with-mpi tests/ranks/test_direct.py tests/ranks/test_field.py -k "cholmod or direct or solids"

test-package: $(VENV)/ready-dev
	$(USE) $(PYTEST) tests/package

test-slurm: $(VENV)/ready-dev
	$(USE) tests/local-slurm python -m pytest -q tests/slurm </dev/null

test-site: docs $(VENV)/ready-dev
	$(USE) $(PYTEST) tests/site

docs: $(VENV)/ready-docs
	$(USE) sphinx-build -q -E -W --keep-going docs build/site </dev/null
	@echo "The manual is in build/site/index.html"

# Runs the tutorials, and puts their output and pictures into the pages.
tutorials: $(PETSC_VENV)/ready
	$(USE_PETSC) python tests/tutorials.py </dev/null

# After a change to the kernels or to their arguments.
forecast: $(VENV)/ready-dev
	$(USE) python tests/typical_runs.py

lint: $(VENV)/ready-dev
	$(USE) ruff check . && ruff format --check . && mypy

bench: $(PETSC_VENV)/ready
	$(USE_PETSC) bash benchmarks/run.sh $(BENCH) </dev/null

$(VENV)/ready: pyproject.toml
	@$(QUIET_BUILD) bash .ci/environment $(VENV) "$(PYTHON)" mpi-$(MPI) plot
	touch $@

$(VENV)/ready-dev: $(VENV)/ready
	@$(USE) $(QUIET_BUILD) pip install -q -e ".[dev]"
	touch $@

$(VENV)/ready-docs: $(VENV)/ready
	@$(USE) $(QUIET_BUILD) pip install -q -e ".[docs]"
	touch $@

$(PETSC_VENV)/ready: pyproject.toml
	@$(QUIET_BUILD) bash .ci/environment $(PETSC_VENV) "$(PYTHON)" petsc-$(PETSC) dev
	touch $@

clean:
	rm -rf .venv .venv-petsc-* build dist *.egg-info
