# Each target first sets up .venv from the pinned versions. ARGS goes to Kedro or pytest, as in
#   make run ARGS="--env claims"
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile
VIZ_PORT ?= 4141
MLFLOW_PORT ?= 5000

export KEDRO_DISABLE_TELEMETRY := true
export MLFLOW_DISABLE_TELEMETRY := true

.PHONY: run test test-slow test-browser lint viz mlflow benchmark benchmark-accuracy benchmark-disclosure install

run: $(VENV)/.run
	$(BIN)/kedro run --pipeline=completion $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

test-browser: $(VENV)/.dev
	$(BIN)/pytest -m browser $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports --no-cache

viz: $(VENV)/.run
	$(BIN)/kedro viz run --include-hooks --host 127.0.0.1 --port $(VIZ_PORT) $(ARGS)

mlflow: $(VENV)/.run
	$(BIN)/python -m mtc.dashboard $(MLFLOW_PORT)

benchmark: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

benchmark-accuracy: $(VENV)/.bench
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

benchmark-disclosure: $(VENV)/.bench
	$(BIN)/python -m benchmarks.disclosure $(ARGS)

install: $(VENV)/.dev

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"mtc needs Python 3.11 or later. Name one, as in: make run PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.run: pyproject.toml constraints.txt | $(VENV)/.created
	@echo "Installing into $(VENV). This takes a few minutes, once."
	$(INSTALL) -e ".[viz]"
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(VENV)/.created
	@echo "Installing into $(VENV). This takes a few minutes, once."
	$(INSTALL) -e ".[viz,dask,dev]"
	@touch $(VENV)/.run $@

$(VENV)/.bench: $(VENV)/.dev
	$(INSTALL) -e ".[bench]"
	@touch $@
