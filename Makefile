# `make demo` and `make test` need only Python and make: they install the rest into .venv.
PYTHON ?= python3
BIN := .venv/bin

# `$(PLOT) script.py image.png` runs an example without opening a window, and saves its figure.
PLOT := MPLBACKEND=Agg $(BIN)/python -W "ignore:FigureCanvasAgg is non-interactive" -c \
	"import runpy, sys; runpy.run_path(sys.argv[1])['figure'].savefig(sys.argv[2], dpi=90)"

.PHONY: demo test lint wheel docs figures bench

demo: .venv/demo.stamp
	@mkdir -p plots
	@$(PLOT) examples/demo.py plots/demo.png
	@echo "Saved the plot as plots/demo.png"

test: .venv/dev.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel:
	PYTHON=$(PYTHON) bash .ci/check-wheel

# With EXAMPLES=--small, the gallery takes fewer paths.
docs: .venv/docs.stamp
	$(if $(filter --small,$(EXAMPLES)),SMALL_EXAMPLES=1) \
		$(BIN)/sphinx-build --quiet --fail-on-warning $(SPHINX) docs docs/_build/html

figures: .venv/demo.stamp
	$(PLOT) examples/method.py docs/method.png
	$(PLOT) examples/learn_threshold.py docs/learn_threshold.png

BENCHMARKS := accuracy bridge laws constants hosts real gradients training paths ensembles \
	dense work_precision expectations events

bench: .venv/bench.stamp
	for name in $(BENCHMARKS); do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done

EXTRAS_demo := torch,plot
EXTRAS_dev := dev
EXTRAS_docs := docs
EXTRAS_bench := bench

.venv/%.stamp: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$(EXTRAS_$*)]"
	touch $@
