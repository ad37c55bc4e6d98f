# Every target sets up its own environment in $(VENV). Choose the interpreter with PYTHON=...
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Few of the installed modules are ever imported, so each is compiled when it first is.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -c constraints.txt
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-arm test-windows test-newest compilers lint docs pictures notebook benchmark clean

demo: $(VENV)/.base
	$(BIN)/scanner scan jobs/reference-plane.toml -o results/reference-plane.h5
	$(BIN)/scanner plot results/reference-plane.h5 -o results/reference-plane.png

MARKS ?= not slow

test: $(VENV)/.test $(if $(filter not,$(MARKS)),,$(VENV)/.docs)
	$(BIN)/pytest -n auto --maxprocesses 8 --dist loadfile -m "$(MARKS)" $(TESTS)

# The manual, the figures, the browser, Slurm, the wheel, the emulated GPUs, and a few long compiles.
test-slow:
	$(MAKE) test MARKS=slow

# The main jobs and the elementary functions, under QEMU or Wine. SHORT=1 leaves the slowest out.
PLATFORM_TESTS := tests/platforms tests/backend/test_functions.py
ifdef SHORT
PLATFORM_TESTS += -k "not flow and not bifurcations and not float32 and not opencl"
endif

test-arm test-windows: test-%: $(VENV)-%/.ready
	$(BIN)/scanner scan tests/platforms/plane.toml -o $(VENV)-$*/reference.h5 --overwrite --quiet
	REFERENCE_RESULT=$(VENV)-$*/reference.h5 $(VENV)-$*/python -m pytest $(PLATFORM_TESTS)

# The newest JAX, which needs a newer Python. SHORT=1 keeps to the tests that depend most on JAX.
NEWEST_PYTHON ?= python3.13
NEWEST_TESTS := tests/common/test_jax_internals.py tests/backend/test_translation.py \
	tests/model/test_python_models.py

test-newest:
	$(MAKE) test VENV=$(VENV)-newest PYTHON=$(NEWEST_PYTHON) MARKS= \
		TESTS="$(if $(SHORT),$(NEWEST_TESTS))"

# The GPU makers' compilers build every built-in model's kernels. SHORT=1 takes a map and a flow.
compilers: $(VENV)/.compilers $(VENV)-nvidia/libnvidia-nvvm.so
	NVIDIA_COMPILER=$(abspath $(word 2,$^)) $(BIN)/python benchmarks/compilers.py --require \
		$(if $(SHORT),host-parasitoid duffing)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Any warning is an error, so a broken link or anchor fails.
docs: $(VENV)/.docs
	$(BIN)/python -m docs.tools.reference
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -d build/doctrees docs site
	@echo "Open site/index.html"

pictures: $(VENV)/.test
	$(BIN)/python -m docs.tools.pictures

# On a copy, which times only small planes. A failed shell command fails no cell, hence the grep.
notebook: $(VENV)/.docs
	rm -rf results/notebook && mkdir -p results/notebook
	sed 's/bench -o bench/& --sizes 32,64 --repeats 1/' notebooks/measure-your-machine.ipynb \
		> results/notebook/executed.ipynb
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --inplace results/notebook/*.ipynb
	grep -q 'We studied' results/notebook/*.ipynb

BENCHMARKS := accuracy paradox edges curves chaos memory flow_accuracy flow_speed stiff switching explorer measures scale \
	large notation agreement counts compilers cuda serial stages speed

# One that misses its goal does not stop the others.
benchmark: $(VENV)/.benchmark
	status=0; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || status=1; done; \
		exit $$status

clean:
	rm -rf $(VENV) $(VENV)-* build site *.egg-info

$(VENV)/.base: pyproject.toml setup.py constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(addprefix $(VENV)/.,test lint docs benchmark emulate compilers): $(VENV)/.%: $(VENV)/.base
	$(INSTALL) -e '.[$*]'
	touch $@

$(VENV)-arm/.ready $(VENV)-windows/.ready: $(VENV)-%/.ready: .ci/install-% $(VENV)/.emulate
	PATH="$(abspath $(BIN)):$$PATH" $< $(@D)
	touch $@

$(VENV)-nvidia/libnvidia-nvvm.so: .ci/install-nvidia-compiler
	$< $(@D)
	touch $@
