PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-lowest audit benchmark gpu-check gpu-report test-gpu experiments notebooks docs

demo: $(VENV)/.core
	$(BIN)/safelqr run tight --runs 32 --fast-forward --out results/demo --overwrite \
		--learner general,large_noise,ellipsoid,static --horizon 2^8,2^12,2^18,2^26,2^34,2^42,2^50

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m slow

# `make test` on the lowest version of each dependency that pyproject.toml allows.
test-lowest: $(VENV)-lowest/.dev
	$(MAKE) test VENV=$(VENV)-lowest

$(VENV)-lowest/.dev: pyproject.toml
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(VENV)-lowest/bin/python -m pip install --quiet uv
	$(VENV)-lowest/bin/uv pip install --quiet --python $(VENV)-lowest/bin/python \
		--resolution lowest-direct --editable '.[dev]'
	@touch $@

audit: $(VENV)/.core
	$(BIN)/python audit/run.py

benchmark: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/first_result.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/budgets.py
	$(BIN)/python benchmarks/matrices.py
	$(BIN)/python benchmarks/targets.py
	$(BIN)/python benchmarks/gradients.py
	$(BIN)/python benchmarks/workarounds.py

# On a machine with a card. ARGS="--help" lists the settings, and ARGS=--rehearse needs no card.
gpu-report:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) benchmarks/gpu_report.py $(ARGS)

test-gpu:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m pytest --gpu tests/simulation/test_devices.py -m device

# In its own environment, since JAX would try NVIDIA's compiler for all else too.
gpu-check: $(VENV)-gpu/.ready
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/python benchmarks/gpu.py

$(VENV)-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python -m pip install --quiet --editable .
	$(VENV)-gpu/bin/python -m pip install --quiet nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 \
		"jax-cuda12-plugin==$$($(VENV)-gpu/bin/python -c 'import jax; print(jax.__version__)')"
	@touch $@

experiments: $(VENV)/.experiments
	$(BIN)/python experiments/build.py

# The manual as a site, in site/. A broken link or docstring fails it.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Runs the notebooks in place, so that their stored figures are current.
notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or later is needed. Name one with: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.experiments $(VENV)/.benchmarks $(VENV)/.notebooks $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
