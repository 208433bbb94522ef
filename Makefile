# Each target installs what it needs into .venv first.
PYTHON ?= python3
PROFILE ?= quick
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
INSTALL := -m pip install --constraint constraints.txt

# On Linux, PyPI's torch brings 2.6 GB of CUDA. `make CPU_INDEX=` takes it even without a GPU.
CPU_INDEX ?= $(shell [ "$$(uname)" = Linux ] && ! nvidia-smi -L >/dev/null 2>&1 \
	&& echo https://download.pytorch.org/whl/cpu)
cpu_torch = $(if $(CPU_INDEX),$(1) $(INSTALL) --index-url $(CPU_INDEX) --retries 1 --timeout 10 \
	--no-deps torch || echo "No CPU build of torch was found. PyPI's may download 2.6 GB of CUDA.")

.PHONY: reproduce results test test-quick lint lab bench

reproduce: .venv/.installed
	$(BIN)/recon-kit reproduce --profile $(PROFILE) --out report --overwrite

# ONLY="08_choi2018" chooses notebooks, and CORES=1 leaves the other cores free.
results: .venv/.installed
	$(if $(CORES),OMP_NUM_THREADS=$(CORES) LOKY_MAX_CPU_COUNT=$(CORES)) \
		$(BIN)/python -m benchmarks.results $(ONLY)

test: .venv/.installed-dev
	$(BIN)/python -m pytest

# The core's tests, without those that train, open a browser, run notebooks or start workers.
test-quick: .venv/.installed-dev
	$(BIN)/python -m pytest recon_kit tests/physics tests/priors tests/solvers tests/networks \
		tests/promises tests/methods/test_recorded.py --ignore tests/physics/mri/test_real_coils.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lab: .venv/.installed-lab
	$(BIN)/recon-kit labs labs
	PATH="$$PWD/$(BIN):$$PATH" $(BIN)/jupyter lab labs

bench: .venv/.installed .venv-bench/.installed
	$(BIN)/python -m benchmarks.run --peers .venv-bench/$(SCRIPTS)/python
	$(BIN)/python -m benchmarks.pet_quality $(if $(STIR),--stir $(STIR))
	$(BIN)/python -m benchmarks.pet_rivals
	$(BIN)/python -m benchmarks.pet_readers
	$(BIN)/python -m benchmarks.no_harm
	$(BIN)/python -m benchmarks.series
	$(BIN)/python -m benchmarks.gpu

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(call cpu_torch,$(BIN)/python)
	$(BIN)/python $(INSTALL) --editable .
	touch $@

.venv/.installed-%: .venv/.installed
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@

.venv-bench/.installed: benchmarks/peers.txt constraints.txt
	$(PYTHON) -m venv .venv-bench
	$(call cpu_torch,.venv-bench/$(SCRIPTS)/python)
	.venv-bench/$(SCRIPTS)/python $(INSTALL) -r benchmarks/peers.txt
	touch $@
