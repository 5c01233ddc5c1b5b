# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
OUTPUT := experiments/output

.PHONY: demo test lint test-builds test-cluster test-lowest test-gpu bench audit coverage reproduce

demo: .venv/installed
	$(BIN)/gpuq run experiments/scenarios/multiplexer.toml -o multiplexer.h5 --force

test: .venv/installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The kernels under sanitizers, for every GPU architecture, and on the CUDA test double.
test-builds: .venv/installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m builds tests/backends

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $$(find kernels tests experiments -name '*.h' -o -name '*.cu' -o -name '*.cpp')

# Needs root, and Debian's packages if Slurm is not there yet.
test-cluster: .venv/installed-test
	(command -v slurmctld && command -v munged && command -v ip) || \
	  (apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y slurm-wlm munge iproute2)
	$(BIN)/pytest -q -m slurm tests/test_slurm.py

# The quick tests, on the lowest versions that pyproject.toml declares.
test-lowest:
	$(PYTHON) -m venv build/lowest
	build/lowest/bin/python .ci/lowest_versions.py >build/lowest/constraints.txt
	build/lowest/bin/pip install -q --no-compile -c build/lowest/constraints.txt -e '.[cluster,xarray]' \
	  pytest hypothesis pandas polars
	build/lowest/bin/pytest -q --disable-warnings -k "not tutorial and not lost_worker" \
	  tests/cli tests/data/test_reader.py tests/data/test_formats.py tests/data/test_samples.py \
	  tests/results tests/scenario tests/engine/test_dask.py

# Needs an NVIDIA card. CUDA=12 for a driver older than 580.
CUDA ?= 13
test-gpu: .venv/installed-cuda$(CUDA)
	$(BIN)/python -m tests.backends.gpu_report

bench: .venv/installed-test .venv/installed-bench
	$(BIN)/python -m experiments.bench

audit: .venv/installed
	$(BIN)/python -m experiments.audit

coverage: .venv/installed
	$(BIN)/python -m experiments.known_coverage

reproduce: .venv/installed
	$(BIN)/python -m experiments.reproduce $(OUTPUT)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
