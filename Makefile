PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
INSTALLED := .venv/installed

# Two test processes fill two cores, and NumPy's idle threads would spin beside them.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: install demo test integration lint

install: $(INSTALLED)

# uv takes seconds where pip takes minutes. pip remains for a mirror that only it knows of.
$(INSTALLED): setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) install uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --editable '.[dev]' \
		|| $(PIP) install --editable '.[dev]'
	$(BIN)/python -m compileall -q subtle transforms pipeline
	touch $@

demo: $(INSTALLED)
	$(BIN)/subtle demo

test: $(INSTALLED)
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal

integration: $(INSTALLED)
	.ci/install-servers
	$(BIN)/pytest -q -m integration --numprocesses 2 --dist loadgroup --durations 10 tests/integration

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
