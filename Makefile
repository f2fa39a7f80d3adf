# Every target makes its own virtual environment; all that it needs is Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run a process on each core, so BLAS must not start threads of its own.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto \
	--maxprocesses 4 --dist loadfile

.PHONY: demo test test-processors test-full lint docs equations pictures

demo: $(VENV)/installed
	$(BIN)/bayesmort report --out demo

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

# The saved files again, with the rounding of a processor that lacks AVX-512.
test-processors: $(VENV)/installed-test
	NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR" \
		$(PYTEST) tests/results/test_saved_formats.py

test-full: test
	$(PYTEST) -m slow

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

equations: $(VENV)/installed
	$(BIN)/python docs/tools/equations.py

# The map in the gallery needs geopandas, which comes with the tests.
pictures: $(VENV)/installed-test
	$(BIN)/python docs/tools/pictures.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
	"bayesmort needs Python 3.11 or later. Name one: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/installed
