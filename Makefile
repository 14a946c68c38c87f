# Every target makes its own environment in .venv, with pip alone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-cmdstan test-lowest lint docs figures notebooks validate bench clean

demo: $(VENV)/.base
	$(BIN)/bayesdeg demo

test: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_ARGS)

# Compiles every program, and compares the engines.
test-cmdstan: $(VENV)/.dev
	$(BIN)/pytest --cmdstan -m cmdstan $(PYTEST_ARGS)

# The quick tests, with the oldest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) tests/lowest.py > $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/python -m pip install --quiet \
		--constraint $(VENV)-lowest/constraints.txt --editable ".[data]" hypothesis pytest
	$(VENV)-lowest/bin/pytest -m "not slow" $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

figures: $(VENV)/.dev
	$(BIN)/python -m docs.figures

validate: $(VENV)/.studies
	$(BIN)/python -m validation $(VALIDATE_ARGS)

bench: $(VENV)/.studies
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/run.py

clean:
	rm -rf $(VENV) $(VENV)-lowest build dist site .validation

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The other stamps are named after the extra that they install.
$(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
