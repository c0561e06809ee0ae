# Each target makes the virtual environment that it needs. None needs root.
PYTHON ?= python3
# auto: the system's MPI if there is one. mpich: always the wheel.
MPI ?= auto
# auto: Debian's python3-petsc4py if it is installed. pip: build the newest PETSc.
PETSC ?= auto
RANKS ?= 1 2 3 4
VENV ?= .venv
PETSC_VENV ?= .venv-petsc-$(PETSC)

# Let Open MPI start more ranks than there are cores, and run as root in a container.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1

USE = . $(VENV)/bin/activate &&
USE_PETSC = . $(PETSC_VENV)/bin/activate &&
# A hung rank would wait for ever.
LIMIT := $(shell command -v timeout >/dev/null && echo timeout -k 10 3000)
on_ranks = for n in $(RANKS); do echo "== $(1) on $$n rank(s)"; \
	$(LIMIT) mpiexec -n $$n python -m pytest -q --with-mpi $(1) </dev/null || exit 1; done

.PHONY: demo test test-slow test-petsc test-slurm lint bench clean

demo: $(VENV)/ready
	$(USE) $(LIMIT) mpiexec -n 2 parcg solve diffusion3d:100 </dev/null

test: $(VENV)/ready-dev
	@$(USE) $(call on_ranks,tests/ranks)
	$(USE) python -m pytest -q tests/launched -m "not slow" </dev/null

test-slow: $(VENV)/ready-dev
	$(USE) python -m pytest -q tests/launched -m slow </dev/null

test-petsc: $(PETSC_VENV)/ready
	@$(USE_PETSC) $(call on_ranks,tests/petsc)

test-slurm: $(VENV)/ready-dev
	$(USE) tests/local-slurm python -m pytest -q tests/slurm </dev/null

lint: $(VENV)/ready-dev
	$(USE) ruff check . && ruff format --check . && mypy

bench: $(PETSC_VENV)/ready
	$(USE_PETSC) bash benchmarks/run.sh $(BENCH) </dev/null

$(VENV)/ready: pyproject.toml
	bash .ci/environment $(VENV) "$(PYTHON)" mpi-$(MPI) plot
	touch $@

$(VENV)/ready-dev: $(VENV)/ready
	$(USE) pip install -q -e ".[dev]"
	touch $@

$(PETSC_VENV)/ready: pyproject.toml
	bash .ci/environment $(PETSC_VENV) "$(PYTHON)" petsc-$(PETSC) dev
	touch $@

clean:
	rm -rf .venv .venv-petsc-* build dist *.egg-info
