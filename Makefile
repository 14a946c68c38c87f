# Every target makes its own environment in .venv, with pip alone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs notebooks validate bench clean

demo: $(VENV)/.base
	$(BIN)/bayesdeg demo

test: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

validate: $(VENV)/.studies
	$(BIN)/python -m validation $(VALIDATE_ARGS)

bench: $(VENV)/.studies
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/run.py

clean:
	rm -rf $(VENV) build dist site .validation

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The other stamps are named after the extra that they install.
$(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
