# Every target sets up what it needs, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs figures bench clean FORCE

demo: $(VENV)/with-demo
	$(BIN)/covrank demo

test: $(VENV)/with-dev
	$(BIN)/pytest -n 2 $(if $(SLOW),,-m "not slow") $(ARGS)

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p covrank

docs: $(VENV)/with-docs
	PATH="$(BIN):$$PATH" $(BIN)/mkdocs build
	@echo "Open site/index.html. For its search, serve it: $(PYTHON) -m http.server -b localhost -d site"

# Runs the manual's examples, and keeps the figures that they draw.
figures: $(VENV)/with-dev
	COVRANK_KEEP_FIGURES=1 $(BIN)/pytest -n 2 tests/test_docs.py -k examples_run

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(ARGS)

# Also removes the compiled kernels.
clean:
	rm -rf build dist site *.egg-info .mypy_cache .pytest_cache .ruff_cache $(VENV)/with-*
	find backtest data estimators reports tests -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# mypy and editors need a strict editable install. That links each source file, so it is redone
# whenever the list of files changes.
$(VENV)/sources: FORCE | $(BIN)/python
	@find backtest data estimators reports -type f -not -path '*/__pycache__/*' | sort > $@.new
	@if cmp -s $@.new $@ && [ -d build ]; then rm $@.new; else mv $@.new $@; fi

$(VENV)/with-%: pyproject.toml $(VENV)/sources
	$(BIN)/python -m pip install --quiet -e '.[$*]' --config-settings editable_mode=strict
	@touch $@
