# Needs only Python 3.11 or later. Each target installs what it uses into a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-checked test-lowest lint bench-against check-bench check-install

# The paper's query on Alarm. The exact P(BP=LOW | evidence) is 0.3356.
demo: $(VENV)/has-package
	$(BIN)/cslw query alarm BP --samples 1e7 \
		-e LVFAILURE=FALSE -e CVP=NORMAL -e HR=NORMAL -e EXPCO2=LOW -e VENTALV=LOW -e VENTLUNG=ZERO

# The workers take every core, so BLAS gets no threads of its own.
WORKERS ?= auto
PYTEST_ON = OPENBLAS_NUM_THREADS=1 $(1)/bin/python -m pytest --numprocesses $(WORKERS) --maxprocesses 8 --dist worksteal
PYTEST := $(call PYTEST_ON,$(VENV))

# The query compiles the common kernels once, for all the workers.
test: $(VENV)/has-extra-test
	$(BIN)/cslw query alarm BP -e CVP=LOW --samples 1e6 > /dev/null
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/has-extra-test
	$(PYTEST) -m slow

# The kernels' tests and random hybrid programs, with every array access checked; see docs/hosts.md.
# The tests of portability would compile every kernel again, and this mode checks the types of calls itself.
PROGRAMS ?= 12
test-checked: $(VENV)/has-extra-test
	NUMBA_BOUNDSCHECK=1 CSLW_PROGRAMS=$(PROGRAMS) $(PYTEST) --ignore tests/kernels/test_portability.py \
		tests/kernels tests/elimination tests/proposals tests/test_random_hybrids.py

# The tests that lean most on other packages, with the lowest versions of those that pyproject.toml allows.
LOWEST := $(VENV)/lowest
LOWEST_TESTS ?= tests/adapter tests/display tests/elimination tests/model tests/query tests/runtime/cache \
	tests/test_pgmpy.py tests/test_results.py tests/cli/test_csv.py tests/cli/test_query.py \
	tests/continuous/test_families.py tests/continuous/test_linear.py tests/filtering/test_exact.py \
	tests/formats/test_dynamic.py tests/formats/test_peers.py tests/kernels/test_simulate.py \
	tests/runtime/test_blas.py tests/runtime/test_jit.py tests/tasks/test_sample.py tests/tasks/test_table.py \
	tests/test_hosts.py::test_an_asynchronous_client_is_refused_in_its_loop_and_serves_from_a_thread
test-lowest: $(LOWEST)/has-extra-test
	$(LOWEST)/bin/cslw query alarm BP -e CVP=LOW --samples 1e6 > /dev/null
	$(call PYTEST_ON,$(LOWEST)) -m 'not slow' $(LOWEST_TESTS)

lint: $(VENV)/has-extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Fail if the working tree is slower than a revision.
REVISION ?= HEAD
bench-against: $(VENV)/has-extra-bench
	$(BIN)/python -m bench against $(REVISION)

# Each benchmark once, untimed.
check-bench: $(VENV)/has-extra-bench
	$(BIN)/python -m pytest bench --benchmark-disable

check-install:
	$(PYTHON) tools/check_install.py

$(VENV)/has-pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/has-package: pyproject.toml $(VENV)/has-pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(LOWEST)/has-extra-test: pyproject.toml $(VENV)/has-pip
	$(BIN)/python -m pip install --quiet 'uv>=0.8'
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable '.[test]'
	@touch $@

$(VENV)/has-extra-%: pyproject.toml $(VENV)/has-pip
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
