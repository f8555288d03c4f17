# Each target makes its own environment in .venv, on first use.
PYTHON ?= python3
VENV ?= .venv
GPU ?= gpu
BIN := $(VENV)/bin
CSRC := $(wildcard csrc/*.?pp csrc/*/*.?pp)
GPU_PYTHON := $(VENV)-gpu/bin/python

.PHONY: demo test slow floors trust lint style clang sanitize packages stand-in cuda paper bench clean

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py demo.png

# Two test processes with one thread each are faster than one with two.
test: $(VENV)/has-test
	tools/gmsh_libraries.sh $(BIN)/python
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadscope --no-loadscope-reorder -m "not exhaustive and not slow" $(ARGS)

# The longest tests, and then the checks that need a build or an environment of their own.
slow: $(VENV)/has-test
	tools/gmsh_libraries.sh $(BIN)/python
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)
	$(MAKE) sanitize ARGS="-k '((level or shares) and avx512 and not 3-) or batches or linalg'"
	$(MAKE) packages
	$(MAKE) stand-in ARGS="-q -m 'gpu and not exhaustive' -k 'gpu_to_gpu or densities_in_3d or jump or torch'"

# The tests with the oldest release of each dependency that pyproject.toml allows.
floors: $(VENV)-floors/has-floors
	tools/gmsh_libraries.sh $(VENV)-floors/bin/python
	OMP_NUM_THREADS=1 $(VENV)-floors/bin/python -m pytest -n 2 --dist loadscope -m "not exhaustive and not slow" $(ARGS)

# Thousands of random problems against their exact solutions.
trust: $(VENV)/has-test
	tools/gmsh_libraries.sh $(BIN)/python
	OMP_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python tools/trust.py $(ARGS)

lint: style
	MADBNO_BUILD=check $(BIN)/python setup.py --quiet build_ext --build-lib build/check --build-temp build/check

style: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(CSRC) tests/stand_in/*.?pp

# The C++ under the other compiler, with its warnings as errors.
CLANG ?= clang++
clang: $(VENV)/has-lint
	CC=$(CLANG) CXX=$(CLANG) MADBNO_BUILD=check $(BIN)/python setup.py --quiet build_ext --force --build-lib build/clang --build-temp build/clang

# The C++'s tests, on a copy of the package under the address and undefined-behaviour sanitizers.
# Python keeps memory until it exits, so leaks are not reported.
sanitize: $(VENV)/has-test $(VENV)/has-lint
	MADBNO_BUILD=sanitize $(BIN)/python setup.py --quiet build --force --build-lib build/sanitize --build-temp build/sanitize
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 OMP_NUM_THREADS=1 \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  $(abspath $(BIN))/python -m pytest -n 2 $(CURDIR)/tests/summation/test_tree.py $(CURDIR)/tests/linalg \
	  $(CURDIR)/tests/potentials/test_panels.py $(ARGS)

packages: $(VENV)/has-lint
	tools/check_packages.sh $(BIN)/python

# Every variant of the CUDA kernels under numba-cuda, on two stand-in GPUs.
stand-in: $(VENV)-gpu/has-$(GPU)
	OMP_NUM_THREADS=1 $(GPU_PYTHON) -m pytest -p stand_in -m gpu tests/cuda $(ARGS)

# On a real GPU: the tests that need one, and then the timings. It fails without one.
cuda: $(VENV)-gpu/has-$(GPU)
	$(GPU_PYTHON) -m pip install --quiet pytest-benchmark
	$(GPU_PYTHON) tools/gpu_node.py --only device tests benchmarks $(ARGS)

paper: $(VENV)/has-test
	tools/gmsh_libraries.sh $(BIN)/python
	$(BIN)/python benchmarks/paper $(ARGS)

bench: $(VENV)/has-bench $(VENV)-fmm2d/has-fmm2dpy
	tools/gmsh_libraries.sh $(BIN)/python
	MADBNO_FMM2D_PYTHON=$(VENV)-fmm2d/bin/python $(BIN)/python -m pytest benchmarks --ignore benchmarks/paper $(ARGS)

clean:
	rm -rf $(VENV) $(VENV)-fmm2d $(VENV)-floors $(VENV)-gpu build *.egg-info madbno/*/*.so madbno/*/*/*.so demo.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml setup.py $(CSRC) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(VENV)-floors/has-floors: pyproject.toml setup.py tools/floors.py $(CSRC)
	$(PYTHON) -m venv --clear $(VENV)-floors
	$(PYTHON) tools/floors.py >$(VENV)-floors/requirements.txt
	$(VENV)-floors/bin/python -m pip install --quiet --editable . -r $(VENV)-floors/requirements.txt
	touch $@

# numba-cuda replaces Numba's own CUDA target. It gets an environment that lies over the tests' one,
# so that both targets can be tested.
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
$(VENV)-gpu/has-%: $(VENV)/has-test
	tools/gmsh_libraries.sh $(BIN)/python
	$(PYTHON) -m venv --clear $(VENV)-gpu
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE))')" >"$$($(GPU_PYTHON) $(SITE))/tests.pth"
	$(GPU_PYTHON) -m pip install --quiet "madbno[$*]"
	touch $@

# fmm2dpy needs NumPy 1, so it runs in an environment and a process of its own.
$(VENV)-fmm2d/has-fmm2dpy:
	$(PYTHON) -m venv $(VENV)-fmm2d
	$(VENV)-fmm2d/bin/python -m pip install --quiet "numpy<2" fmm2dpy
	touch $@
