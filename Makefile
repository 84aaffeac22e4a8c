PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := toolkit models inference diagnostics

# Bytecode is compiled on first use and kept, or every process would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

# A strict editable install links file by file, so it is renewed when a folder's contents change.
SOURCE_FOLDERS := $(shell find $(FOLDERS) -type d -not -name __pycache__)

# Each of the two workers has one core, and they share what either compiles. Tests go in
# the groups and order of tests/conftest.py, so that no long one comes last and leaves one idle.
# Freed memory is kept, or much of the time goes to the kernel's page faults.
TEST_SETTINGS := OMP_NUM_THREADS=1 MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432 \
	XLA_FLAGS=--xla_cpu_parallel_codegen_split_count=1 \
	JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05

.PHONY: demo test pytest lint docs bench

demo: $(VENV)/.linked
	$(BIN)/cardiozoo demo --out out --overwrite

# Side by side, as the type check alone would leave a core idle.
test: $(VENV)/.test-tools $(VENV)/.linked
	$(MAKE) --no-print-directory -j2 lint pytest

pytest: $(VENV)/.test-tools $(VENV)/.linked
	$(TEST_SETTINGS) $(BIN)/pytest -n 2 --dist loadgroup --no-loadscope-reorder

lint: $(VENV)/.test-tools $(VENV)/.linked | $(VENV)/stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=$(VENV)/stubs $(BIN)/mypy -p cardiozoo

# On every Python, types are checked against the last NumPy that Python 3.11 has.
# With the annotations of NumPy 2.6, mypy can take a minute over one nested call.
$(VENV)/stubs: | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --no-deps --target $@ "numpy<2.5"

# From scratch, as Sphinx would miss a changed docstring and repeat no earlier warning.
docs: $(VENV)/.docs-tools $(VENV)/.linked
	rm -rf out/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/_sphinx . out/manual/html
	@echo "Open out/manual/html/index.html"

$(VENV)/.docs-tools: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -e ".[docs]" --config-settings editable_mode=strict
	touch $@ $(VENV)/.linked

bench: $(VENV)/.bench-tools $(VENV)/.linked
	PARTICLES_PYTHON=$(VENV)/particles/bin/python $(BIN)/python benchmarks/speed $(ROWS)

$(VENV)/.bench-tools: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[bench]" --config-settings editable_mode=strict
	$(PYTHON) -m venv $(VENV)/particles
	$(VENV)/particles/bin/pip install --quiet particles
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.test-tools: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -e ".[test]" --config-settings editable_mode=strict
	touch $@ $(VENV)/.linked

$(VENV)/.linked: pyproject.toml $(SOURCE_FOLDERS) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -e . --config-settings editable_mode=strict
	touch $@
