# Each target makes its own environment in .venv, on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench clean

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py demo.png

# Two test processes with one thread each are faster than one with two.
test: $(VENV)/has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadscope $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench $(VENV)-fmm2d/has-fmm2dpy
	MADBNO_FMM2D_PYTHON=$(VENV)-fmm2d/bin/python $(BIN)/python -m pytest benchmarks $(ARGS)

clean:
	rm -rf $(VENV) $(VENV)-fmm2d build *.egg-info demo.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# fmm2dpy needs NumPy 1, so it runs in an environment and a process of its own.
$(VENV)-fmm2d/has-fmm2dpy:
	$(PYTHON) -m venv $(VENV)-fmm2d
	$(VENV)-fmm2d/bin/python -m pip install --quiet "numpy<2" fmm2dpy
	touch $@
