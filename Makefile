PYTHON ?= python3
VENV := .venv
CONSTRAINTS := constraints.txt
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed

# The install compiles no bytecode, so each module's first import has to keep its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint

# Pass Hydra overrides as ARGS, as in: make run ARGS="data.num_features=2000"
run: $(INSTALLED)
	$(BIN)/python -m torch_pacbayes.train $(ARGS)

test: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# torch goes in first and alone, so that no other package's range chooses its build. Most of
# what is installed is never imported, so compiling it all beforehand would only cost a minute.
$(INSTALLED): pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile $$(grep '^torch==' $(CONSTRAINTS))
	$(BIN)/python -m pip install --quiet --no-compile --constraint $(CONSTRAINTS) --editable '.[dev]'
	touch $@
