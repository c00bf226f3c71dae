PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MPIEXEC ?= $(BIN)/mpiexec
TEST_RANKS ?= 2 3 6
TEST_WORKERS ?= 2
COMMA := ,
# The tests start hundreds of processes. Each would compile the sources again, and start BLAS threads.
unexport PYTHONDONTWRITEBYTECODE
test-%: export OPENBLAS_NUM_THREADS ?= 1
SERIAL_TESTS := $(BIN)/python -m pytest -q --ignore tests/mpi -n $(TEST_WORKERS)
MPI_TESTS := $(BIN)/python -m pytest -q -p no:cacheprovider -p no:hypothesispytest -p no:xdist \
	--timeout-method thread --no-summary --with-mpi tests/mpi

.PHONY: run test test-serial test-slow test-mpi test-launches test-openmpi test-kernels lint docs

run: $(VENV)/.installed-run
	$(MPIEXEC) -n 2 $(BIN)/enkbf run jobs/quickstart.toml --overwrite

test: test-serial test-mpi

test-serial: $(VENV)/.installed-test
	$(SERIAL_TESTS) --dist worksteal -m "not slow"

# The manual's code, real Slurm, two hosts, an empty kernel cache, and the longest of the other tests.
test-slow: $(VENV)/.installed-test
	$(SERIAL_TESTS) --dist loadgroup -m slow
	MPIEXEC_TIMEOUT=900 $(MPIEXEC) -n 2 $(MPI_TESTS) -m slow

test-mpi: $(VENV)/.installed-test
	for ranks in $(TEST_RANKS); do \
		echo "MPI tests on $$ranks ranks"; \
		MPIEXEC_TIMEOUT=900 $(MPIEXEC) -n $$ranks $(MPI_TESTS) -m "not slow" || exit 1; \
	done

# The tests that start ranks of their own, under any launcher.
test-launches: $(VENV)/.installed-test
	$(SERIAL_TESTS) --dist worksteal -m launches

# What uses MPI, again under Debian's Open MPI, on this machine alone.
test-openmpi: $(VENV)/.installed-test
	MPI4PY_LIBMPI=libmpi.so.40 ENKBF_EXPECT_MPI="Open MPI" \
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo \
	$(MAKE) test-mpi test-launches TEST_RANKS=3 MPIEXEC="mpiexec.openmpi --oversubscribe"

# The step again, compiled for AVX2. Where that is the processor's own, it takes AVX-512's widths.
AVX512_WIDTHS = $(if $(shell grep -m1 -o avx512f /proc/cpuinfo),,+avx512f$(COMMA)-avx512f$(COMMA))
test-kernels: $(VENV)/.installed-test
	NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=$(AVX512_WIDTHS)+avx2,+fma \
	$(BIN)/python -m pytest -q -n $(TEST_WORKERS) tests/methods/test_step.py tests/test_noise.py \
		tests/methods/test_snapshots.py -k "test_step or test_noise or its_equations"

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# The manual as a site, in build/site. A broken link or anchor fails it.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-run: EXTRAS := mpich
$(VENV)/.installed-test: EXTRAS := mpich,test
$(VENV)/.installed-lint: EXTRAS := mpich,lint
$(VENV)/.installed-docs: EXTRAS := mpich,docs
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$(EXTRAS)]'
	$(BIN)/python -m compileall -q hpc_enkbf
	touch $@

.NOTPARALLEL:
