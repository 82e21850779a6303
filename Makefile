# Every target sets up .venv first. Choose its interpreter with `make setup PYTHON=python3.13`.
# Pass options on with ARGS, as in `make test ARGS="-k plot"` or `make demo ARGS=--quick`.

BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: setup demo test test-quick lint bench paper
.DEFAULT_GOAL := setup

setup: .venv/.ready

.venv/.ready: pyproject.toml scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh
	touch $@ .venv/.ready-for-demos

# The demo does not wait for the tools that test and benchmark.
.venv/.ready-for-demos: pyproject.toml scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh demos
	touch $@

demo: .venv/.ready-for-demos
	"$(BIN)/python" demos/demo_ball.py $(ARGS)

# The tests start many processes, which should not each compile the same Python.
PYTEST := $(ONE_THREAD) PYTHONDONTWRITEBYTECODE= "$(BIN)/python" -m pytest -n 2 --dist worksteal

test: setup
	$(PYTEST) $(ARGS)

test-quick: setup
	$(PYTEST) -m "not slow" --durations=5 $(ARGS)

lint: setup
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	"$(BIN)/python" -m mypy
	env lint-imports

bench: setup
	"$(BIN)/python" -m benchmarks $(ARGS)

paper: setup
	"$(BIN)/python" -m paper $(ARGS)
