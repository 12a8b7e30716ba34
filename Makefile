PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
READY := .venv/.ready
TORCH := .venv/.torch

.PHONY: demo kernels test lint bench install clean

demo: $(READY)
	GROUNDSTATE_HOME="$${GROUNDSTATE_HOME:-.demo}" $(BIN)/groundstate demo --port $(PORT)

# Or each process of the tests would compile them for itself.
kernels: $(READY)
	$(BIN)/python -c "from services.jobs.warm_up import warm_up; warm_up()"
	$(BIN)/python -c "from services.analysis.quakes.rehearsal import rehearse; rehearse()"

test: $(TORCH) kernels
	$(BIN)/pytest --dist loadgroup --numprocesses 3 $(ARGS)

lint: $(TORCH)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

install: $(READY)

$(READY): pyproject.toml requirements.txt requirements-dev.txt
	@$(PYTHON) -c "import sys; sys.exit('Groundstate needs Python 3.11 or later: make PYTHON=python3.11' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements-dev.txt
	@# ogctests pins older releases of what it shares with us, and runs on ours.
	$(BIN)/python -m pip install --quiet --no-deps ogctests==0.1.15 --editable .
	touch $@

# Apart, since it is large and only training needs it.
$(TORCH): $(READY)
	$(BIN)/python -m pip install --quiet --constraint requirements-dev.txt torch==2.13.0
	touch $@

clean:
	rm -rf .venv .demo build dist *.egg-info
