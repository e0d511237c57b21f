# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test test-slow test-versioned lint notebooks benchmarks device docs package

demo: $(VENV)/has-core
	$(RUN) -m jaxaap $(ARGS)

# A file's tests share compiled programs, so each file stays in one process.
PYTEST = $(RUN) -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
	--no-loadscope-reorder

test: $(VENV)/has-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow $(ARGS)

# What can differ between versions of JAX: transformations, rounding and stored states.
test-versioned: $(VENV)/has-test
	$(PYTEST) -m "not slow or versioned" tests/tracing tests/derivatives tests/roots \
		tests/drivers/test_hard_inputs.py tests/drivers/test_checkpoints.py $(ARGS)

lint: $(VENV)/has-lint
	$(RUN) -m ruff check
	$(RUN) -m ruff format --check
	$(RUN) -m mypy

notebooks: $(VENV)/has-notebooks
	$(RUN) notebooks/run.py $(ARGS)

benchmarks: $(VENV)/has-benchmarks
	$(RUN) -m benchmarks $(ARGS)

device: $(VENV)/has-core
	$(RUN) -m benchmarks.device $(ARGS)

docs: $(VENV)/has-docs
	$(RUN) docs/stage.py
	$(RUN) -m zensical build --clean --strict --config-file .mkdocs.yml

package: $(VENV)/has-package
	$(RUN) .ci/check_package.py

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxaap needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(VENV)/bin/pip
	$(RUN) -m pip install --quiet --no-compile --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(VENV)/bin/pip
	$(RUN) -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
