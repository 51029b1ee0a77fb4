# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
COMPILE := $(BIN)/python -c 'import gc; gc.disable(); import pytorch_lightning, numba, scipy.signal, sklearn.ensemble, matplotlib.pyplot, pandas, wfdb'
DEMO := runs/demo/$(shell date +%Y-%m-%d_%H-%M-%S)
# Two workers on two threads each would fight over two cores.
PARALLEL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Python compiles what it imports, which is far less than pip would. Forbidden to keep the result,
# it would compile torch again in every process.
unexport PYTHONDONTWRITEBYTECODE

# The newest Python on the PATH, for `make test-versions`.
NEWEST ?= $(shell for v in 3.16 3.15 3.14 3.13 3.12 3.11; do python$$v -V >/dev/null 2>&1 && echo python$$v && break; done)
PYTEST := --quiet --numprocesses 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install compiled demo test test-all test-cuda test-versions test-lowest test-newest lint docs notebooks benchmarks benchmarks-avx2

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

# While pip keeps one core busy, the other compiles the libraries that every test imports.
.venv/installed-dev: .venv/installed
	$(COMPILE) & $(PIP) --editable '.[dev]' && wait
	touch $@

# Two processes that start together would each compile the same libraries.
compiled: .venv/installed-dev
	$(COMPILE)

demo: .venv/installed
	$(BIN)/somnotorch simulate $(DEMO)/cohort --nights 10 --hours 0.6
	$(BIN)/somnotorch simulate $(DEMO)/unseen --nights 1 --hours 1 --seed 1
	$(BIN)/somnotorch train experiment=arousal_distance_cnn data=simulated data.root=$(DEMO)/cohort \
		trainer.max_epochs=6 loader.batch_size=64 cache=$(DEMO)/cache output=$(DEMO)/run
	$(BIN)/somnotorch evaluate checkpoint=$(DEMO)/run/best.ckpt data=simulated data.root=$(DEMO)/unseen \
		cache=$(DEMO)/cache output=$(DEMO)/evaluation
	$(BIN)/somnotorch predict $(DEMO)/run/best.ckpt $(DEMO)/unseen --out $(DEMO)/scored
	@echo
	@echo "Figures:     $(DEMO)/run/metrics.json"
	@echo "Report:      $(DEMO)/scored/sim01-0001.html"
	@echo "TensorBoard: $(BIN)/tensorboard --logdir $(DEMO)/run"

test: .venv/installed-dev
	$(PARALLEL) $(BIN)/pytest $(PYTEST) -m 'not slow'

test-all: .venv/installed-dev
	$(PARALLEL) $(BIN)/pytest $(PYTEST)

# On the machine's GPU, or else on a pretend one, which needs g++.
test-cuda: .venv/installed-dev
	$(PARALLEL) $(BIN)/pytest --quiet -rs tests/cuda

# Each of these two downloads its own build of torch, which on Linux is several GB.
test-versions: test-lowest test-newest

test-lowest: .venv-lowest/installed
	$(PARALLEL) .venv-lowest/bin/pytest $(PYTEST)

test-newest: .venv-newest/installed
	$(PARALLEL) .venv-newest/bin/pytest $(PYTEST)

# The lowest version of each declared dependency, and then whichever test tools go with those.
.venv-lowest/installed: .venv/installed-dev
	$(BIN)/uv pip compile --quiet --resolution lowest-direct --extra mne --extra sweeps --extra yasa \
		--python $(BIN)/python pyproject.toml > .venv/lowest.txt
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --constraint .venv/lowest.txt --editable '.[test]'
	touch $@

.venv-newest/installed: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(NEWEST) .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest --editable '.[test]'
	touch $@

# The manual and the API reference, as pages in site/.
docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict --quiet

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# SMALL=1 takes fewer and shorter nights. The executed copies go to runs/notebooks.
notebooks: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" SOMNOTORCH_SMALL=$(SMALL) $(BIN)/python notebooks/execute.py runs/notebooks

benchmarks: .venv/installed-dev
	$(PIP) braindecode
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/waiting.py
	$(BIN)/python benchmarks/loader.py
	$(BIN)/python benchmarks/published.py

# The ε-distance kernel and its peers as on a processor without AVX-512.
benchmarks-avx2: .venv/installed-dev
	NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma ATEN_CPU_CAPABILITY=avx2 \
		MKL_ENABLE_INSTRUCTIONS=AVX2 $(BIN)/python benchmarks/speed.py distance
