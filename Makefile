# Every target sets up what it needs in .venv. SCENES is a folder of real scenes (docs/benchmarks.md).
PYTHON ?= python3
DEVICE ?= auto
SECTIONS ?= --fresh
SCENES ?= $(SPLATHLOC_TEST_SCENES)
KIT_SCENES ?= kitchen fountain
BIN := .venv/bin
READY := .venv/ready
KERNELS := server/splathloc/kernels/csrc
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
export SPLATHLOC_TEST_SCENES := $(SCENES)

.PHONY: setup demo test lint reference docs check-clients test-asan test-aarch64 test-gpu gpu-kit test-paper test-cluster test-ros bench

setup: $(READY)

$(READY): pyproject.toml constraints.txt $(wildcard $(KERNELS)/*)
	$(PYTHON) -m venv .venv
	@[ "$(DEVICE)" = cuda ] || command -v nvidia-smi >/dev/null || scripts/install_cpu_torch.sh $(BIN)/pip
	$(PIP) --editable ".[dev]"
	@touch $@

demo: setup
	$(BIN)/splathloc demo

test: setup
	$(BIN)/pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	scripts/generate_stubs.sh --check
	$(BIN)/python scripts/generate_reference.py --check

reference: setup
	$(BIN)/python scripts/generate_reference.py

# The site is built from a copy of the pages and of the files that they link to. A broken link fails it.
docs: reference
	rm -rf build/manual && mkdir -p build/manual
	git ls-files -z --cached --others --exclude-standard README.md CHANGELOG.md LICENSE docs docker examples proto | \
		xargs -0 cp --parents --target-directory build/manual
	$(BIN)/python -m zensical build --clean --strict
	@echo "To read it: $(BIN)/python -m zensical serve"

# These need npm.
check-clients: setup
	scripts/check_proto.sh
	scripts/check_thin_client.sh

test-asan: setup
	scripts/test_asan.sh

test-aarch64: setup
	scripts/test_aarch64.sh

test-gpu: setup
	SPLATHLOC_TEST_DEVICE=cuda $(BIN)/pytest

gpu-kit: setup
	$(BIN)/python scripts/gpu_kit/pack.py $(addprefix $(SCENES)/,$(KIT_SCENES)) $(KIT_FLAGS)

test-paper: setup
	$(BIN)/pytest -m paper

test-cluster: setup
	$(PIP) --editable ".[dev,ray]"
	scripts/test_cluster.sh

test-ros: setup
	scripts/test_ros.sh

bench: setup
	$(BIN)/python -m benchmarks --device $(DEVICE) $(SECTIONS)
