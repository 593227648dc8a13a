PYTHON ?= python3
VENV := .venv
CONSTRAINTS := constraints.txt
BIN := $(VENV)/bin
CORE := $(VENV)/core
INSTALLED := $(VENV)/installed
COMPILED := $(VENV)/compiled
INSTALL := $(BIN)/python -m pip install --quiet --no-compile

# The install compiles no bytecode, so each module's first import has to keep its own.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test quick lint docs

# Pass Hydra overrides as ARGS, as in: make run ARGS="data.num_features=2000"
run: $(INSTALLED)
	$(BIN)/python -m torch_pacbayes.train $(ARGS)

test: $(INSTALLED) $(COMPILED)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

quick: $(INSTALLED) $(COMPILED)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

docs: $(INSTALLED)
	$(BIN)/python -m pdoc --docformat google --template-directory docs/reference \
	  --output-directory build/reference torch_pacbayes torch_pacbayes.lightning torch_pacbayes.sklearn
	@echo "Open build/reference/index.html"

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# torch goes in first and alone, so that no other package's range chooses its build. Most of
# what is installed is never imported, so compiling it all beforehand would only cost a minute.
$(CORE): $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $$(grep '^torch==' $(CONSTRAINTS))
	$(INSTALL) --constraint $(CONSTRAINTS) numba psutil tqdm filelock jinja2
	touch $@

$(INSTALLED): $(CORE) pyproject.toml
	$(INSTALL) --constraint $(CONSTRAINTS) --editable '.[dev]'
	touch $@

# One small fit, so that each of the tests' workers need not compile the walk. With --jobs it runs
# beside the install. It only saves time, so a failure is left for the tests to show.
$(COMPILED): $(CORE)
	-$(BIN)/python -c "import torch, torch_pacbayes; x = torch.randn(50, 3, dtype=float); \
	  torch_pacbayes.GibbsAggregator().fit(x[:, 1:], x.sum(1))"
	touch $@
