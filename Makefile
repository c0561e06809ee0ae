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
# $(call on_ranks,COUNTS,ARGUMENTS OF PYTEST)
on_ranks = for n in $(1); do echo "== on $$n rank(s)"; \
	$(LIMIT) mpiexec -n $$n python -m pytest -q --with-mpi $(2) </dev/null || exit 1; done

.PHONY: demo test test-one-rank test-launched test-slow test-petsc test-dolfinx test-package test-slurm lint bench clean

demo: $(VENV)/ready
	$(USE) $(LIMIT) mpiexec -n 2 parcg solve diffusion3d:100 </dev/null

# The first two mostly use one core each, so they run side by side.
test: $(VENV)/ready-dev
	@$(MAKE) --no-print-directory -j2 test-one-rank test-launched
	@$(USE) $(call on_ranks,$(filter-out 1,$(RANKS)),tests/ranks -m "not slow")

test-one-rank: $(VENV)/ready-dev
	@$(USE) $(call on_ranks,$(filter 1,$(RANKS)),tests/ranks -m "not slow")

test-launched: $(VENV)/ready-dev
	$(USE) python -m pytest -q tests/launched -m "not slow" </dev/null

test-slow: $(VENV)/ready-dev
	@$(USE) $(call on_ranks,$(RANKS),tests/ranks -m slow)
	$(USE) python -m pytest -q tests/launched -m slow </dev/null

test-petsc: $(PETSC_VENV)/ready
	@$(USE_PETSC) $(call on_ranks,$(RANKS),tests/petsc)

test-dolfinx: $(PETSC_VENV)/ready
	$(USE_PETSC) python -m pytest -q tests/dolfinx </dev/null

test-package: $(VENV)/ready-dev
	$(USE) python -m pytest -q tests/package </dev/null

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
