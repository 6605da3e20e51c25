PYTHON ?= python3
KITS_PYTHON ?= python3.11
BIN := .venv/bin
UV := uv==0.13.15
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --ignore tests/peers --ignore tests/beam

.PHONY: bytecode setup demo docs lint test test-all test-peers test-beam lock

setup: .venv/.installed

.venv/.installed: pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(UV)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --no-deps \
		-r requirements.lock -e .
	touch $@

# The TPU compiler, for the tests of `mfjax plan`. Inside .venv, JAX would go looking for a TPU.
.venv-tpu/.installed: .venv/.installed
	rm -rf .venv-tpu && mkdir .venv-tpu
ifeq ($(shell uname -sm),Linux x86_64)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --target .venv-tpu \
		"$$(grep -h -m1 -o 'libtpu[^;]*' .venv/lib/*/site-packages/jax-*.dist-info/METADATA)"
endif
	touch $@

# PyTorch and timm, which only the cross-checks of `test-peers` import.
.venv-torch/.installed: .venv/.installed
	rm -rf .venv-torch
	$(BIN)/python -m pip install --quiet --no-compile --target .venv-torch torch==2.13.0
	$(BIN)/python -m pip install --quiet --no-compile --target .venv-torch --no-deps \
		torchvision==0.28.0 timm
	touch $@

# The data sets' official kits, which need older NumPy and protobuf than JAX and TFDS allow.
# They come without their dependencies, which include PyTorch.
.venv-kits/.installed: tests/peers/kits.txt | .venv/.installed
	$(BIN)/uv venv --quiet --allow-existing --python $(KITS_PYTHON) .venv-kits
	$(BIN)/uv pip install --quiet --python .venv-kits/bin/python --no-deps -r $<
	touch $@

# Waymo's kit, whose scorer is a TensorFlow operation.
.venv-waymo/.installed: tests/peers/waymo_kit.txt | .venv/.installed
	$(BIN)/uv venv --quiet --allow-existing --python $(KITS_PYTHON) .venv-waymo
	$(BIN)/uv pip install --quiet --python .venv-waymo/bin/python --no-deps -r $<
	touch $@

# Apache Beam, which needs older protobuf and pyarrow than those of requirements.lock.
.venv-beam/.installed: pyproject.toml requirements-beam.lock | .venv/.installed
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-beam
	$(BIN)/uv pip install --quiet --python .venv-beam/bin/python --compile-bytecode --no-deps \
		-r requirements-beam.lock -e .
	touch $@

.venv/.docs-installed: requirements-docs.lock .venv/.installed
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps -r $<
	touch $@

# Any warning, such as a broken link, is an error.
docs: .venv/.docs-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site
	@echo "Open site/index.html in a browser."

demo: setup
	$(BIN)/mfjax demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile the source again.
bytecode: setup
	$(BIN)/python -m compileall -q mfjax input_pipeline

test: lint bytecode .venv-tpu/.installed
	$(PYTEST) -m "not slow"

test-all: lint bytecode .venv-tpu/.installed .venv/.docs-installed
	$(PYTEST)

test-peers: .venv-torch/.installed .venv-kits/.installed .venv-waymo/.installed
	PYTHONPATH=.venv-torch $(BIN)/pytest tests/peers

# Beam's local workers listen on every interface, so they get a network of their own.
test-beam: .venv-beam/.installed
	unshare --map-root-user --net sh -c 'ip link set lo up && .venv-beam/bin/pytest tests/beam'

# The devkit is appended by hand because its own pin, numpy<2, cannot be resolved with JAX's.
lock: setup
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--extra excel --extra geo --extra nuscenes --extra pandas --group dev pyproject.toml \
		-o requirements.lock
	echo "nuscenes-devkit==1.2.0" >> requirements.lock
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--group docs --constraints requirements.lock -o requirements-docs.lock
	printf '%s\n' hypothesis psutil pytest | $(BIN)/uv pip compile --quiet --universal \
		--python-version 3.11 --no-header --no-annotate --extra beam pyproject.toml - \
		-o requirements-beam.lock
