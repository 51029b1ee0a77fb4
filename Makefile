# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
COMPILE := $(BIN)/python -c 'import gc; gc.disable(); import pytorch_lightning, numba, scipy.signal, sklearn.ensemble, matplotlib.pyplot, pandas, wfdb'
NOW := $(shell date +%Y-%m-%d_%H-%M-%S)
DEMO := runs/demo/$(NOW)
ON_CPU := CUDA_VISIBLE_DEVICES= $(BIN)/python
HAS_GPU := $(BIN)/python -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'
# Two workers on two threads each would fight over two cores.
PARALLEL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Python compiles what it imports, which is far less than pip would. Forbidden to keep the result,
# it would compile torch again in every process.
unexport PYTHONDONTWRITEBYTECODE

# The newest Python on the PATH, for `make test-versions`.
NEWEST ?= $(shell for v in 3.16 3.15 3.14 3.13 3.12 3.11; do python$$v -V >/dev/null 2>&1 && echo python$$v && break; done)
PYTEST := --quiet --numprocesses 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install compiled demo test test-all test-cuda test-benchmark test-versions test-lowest test-newest lint docs notebooks benchmarks benchmarks-avx2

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

# The paper's MLP on wavelet statistics. It gets shorter windows, so that it can place brief
# arousals, and each channel is scaled and described by its surroundings.
DEMO_METHOD := experiment=arousal_dwt_mlp target=all smoothing=3 model.optimizer.lr=0.001 \
	windows.length=4 windows.hop=1 windows.skip_start=0 features.floor=0.01 \
	+steps.scale._target_=somnotorch.steps.RollingScale +steps.scale.levels=false \
	+steps.around._target_=somnotorch.steps.Surroundings

demo: .venv/installed
	$(BIN)/somnotorch simulate $(DEMO)/cohort --nights 12 --hours 1.5 --format edf
	$(BIN)/somnotorch simulate $(DEMO)/unseen --nights 1 --hours 2 --format edf --seed 1
	$(BIN)/somnotorch train $(DEMO_METHOD) data=folder data.root=$(DEMO)/cohort \
		cache=$(DEMO)/cache output=$(DEMO)/run
	$(BIN)/somnotorch predict $(DEMO)/run/best.ckpt $(DEMO)/unseen --out $(DEMO)/scored
	$(BIN)/somnotorch agree $(DEMO)/unseen $(DEMO)/scored
	@echo
	@echo "Metrics:     $(DEMO)/run/metrics.json"
	@echo "Report:      $(DEMO)/scored/sim01-0001.html"
	@echo "TensorBoard: $(BIN)/tensorboard --logdir $(DEMO)/run"

test: .venv/installed-dev
	$(PARALLEL) $(BIN)/pytest $(PYTEST) -m 'not slow'

test-all: .venv/installed-dev
	$(PARALLEL) $(BIN)/pytest $(PYTEST)

# On the machine's GPU, or else on a pretend one, which needs g++.
test-cuda: .venv/installed-dev
	$(PARALLEL) $(BIN)/pytest --quiet -rs -m 'not slow' tests/cuda $$($(HAS_GPU) && echo --require-gpu)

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

# The executed copies go to runs/notebooks. STORE=1 also renews the notebooks' stored outputs, and
# the pictures of the manual's methods.
notebooks: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/execute.py runs/notebooks $(if $(STORE),--store)
	$(if $(STORE),$(BIN)/python notebooks/method_pictures.py)

# All but the last are about the CPU, so they do not see a GPU. The last runs if there is one.
benchmarks: .venv/installed-dev
	$(ON_CPU) benchmarks/speed.py
	$(ON_CPU) benchmarks/waiting.py
	$(ON_CPU) benchmarks/loader.py
	$(ON_CPU) benchmarks/gpu_counts.py
	$(ON_CPU) benchmarks/published.py
	if $(HAS_GPU); then $(BIN)/python benchmarks/gpu.py --out runs/benchmarks/gpu_$(NOW).json; fi

# The GPU's benchmark at a tiny size on the CPU, which shows that its code works.
test-benchmark: .venv/installed-dev
	$(BIN)/python benchmarks/gpu.py --device cpu --quick --out runs/benchmarks/quick_$(NOW).json

# The ε-distance kernel and its peers as on a processor without AVX-512.
benchmarks-avx2: .venv/installed-dev
	NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma ATEN_CPU_CAPABILITY=avx2 \
		MKL_ENABLE_INSTRUCTIONS=AVX2 $(BIN)/python benchmarks/speed.py distance
