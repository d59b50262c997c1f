# `make demo` and `make test` need only Python and make: they install the rest into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint wheel bench

demo: .venv/demo.stamp
	$(BIN)/python examples/demo.py

test: .venv/dev.stamp
	$(BIN)/python -m pytest -n 2

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/dev.stamp
	bash .ci/check-wheel

bench: .venv/bench.stamp
	for name in accuracy bridge hosts real gradients ensembles work_precision expectations; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done

EXTRAS_demo := torch,plot
EXTRAS_dev := dev
EXTRAS_bench := bench

.venv/%.stamp: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$(EXTRAS_$*)]"
	touch $@
