PYTHON ?= python3
BIN := .venv/bin
UV := uv==0.13.15
PYTEST := $(BIN)/pytest -n 2 --dist loadfile

.PHONY: setup demo lint test test-all lock

setup: .venv/.installed

.venv/.installed: pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(UV)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --no-deps \
		-r requirements.lock -e .
	touch $@

demo: setup
	$(BIN)/mfjax demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(PYTEST) -m "not slow"

test-all: lint
	$(PYTEST)

# The devkit is appended by hand because its own pin, numpy<2, cannot be resolved with JAX's.
lock: setup
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--extra nuscenes --group dev pyproject.toml -o requirements.lock
	echo "nuscenes-devkit==1.2.0" >> requirements.lock
