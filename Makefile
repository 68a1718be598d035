# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=
BENCH_ARGS ?=
SOAK_ARGS ?=
FUZZ_ARGS ?=
HOSTILE_ARGS ?=

BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PACKAGES := PYTHON=$(PYTHON) scripts/debian-packages
NATIVE := src/tunnelplane/core/native
# A file's tests share their servers, so each file stays in one worker. Many tests wait on a timer,
# so it takes four workers to fill two cores.
PYTEST := $(BIN)/python -m pytest --numprocesses=4 --dist=loadfile --no-loadscope-reorder
QUICK := $(addprefix tests/,gateway bypass backends core wire config forwards middleware admin)
# These need a browser or a server, or wait on a real timer.
QUICK += $(addprefix --ignore=tests/,admin/test_page.py admin/store/test_store.py \
	gateway/policy/test_live_flows.py forwards/test_tcp.py)
PUMP := tunnelplane.core.native._pump
PEERS := build/peers
SANITIZED := build/sanitized
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: demo test test-quick coverage test-sanitized lint bench bench-bypass soak fuzz cluster \
	hostile dashboard proto native releases wheel test-wheel
.NOTPARALLEL:
# Many containers set this, and every process would then compile the package again.
unexport PYTHONDONTWRITEBYTECODE

demo: $(VENV)/installed
	$(BIN)/tunnelplane demo

test: native releases
	$(PACKAGES) test
	$(PYTEST) $(PYTEST_ARGS)

test-quick: native
	$(PYTEST) -m "not processes" $(QUICK) $(PYTEST_ARGS)

# The processes that the tests start are measured too, but for those that a test kills.
coverage: native releases
	$(PACKAGES) test
	rm -rf build/coverage
	$(subst -m pytest,-m coverage run -m pytest,$(PYTEST)) $(PYTEST_ARGS)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage html --quiet
	$(BIN)/coverage report

# The pump's tests on a copy of the package, so that the normal build stays as it is. Leaks are not
# checked: the interpreter leaves its own at exit. Cases with only the portable pump run no C of ours.
test-sanitized: $(VENV)/installed-dev
	rm -rf $(SANITIZED)
	CFLAGS="$(SANITIZE) -g -fno-omit-frame-pointer -fno-wrapv -Werror" LDFLAGS="$(SANITIZE)" \
		$(BIN)/python setup.py --quiet build --build-base $(SANITIZED) --build-lib $(SANITIZED)/lib
	export PYTHONPATH=$(CURDIR)/$(SANITIZED)/lib PYTHONMALLOC=malloc \
		ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1 \
		LD_PRELOAD=$$($(CC) -print-file-name=libasan.so) && \
	$(BIN)/python -c 'import $(PUMP) as pump; assert "$(SANITIZED)" in pump.__file__' && \
	$(PYTEST) --numprocesses=2 --capture=sys -k "native or not portable" \
		tests/core/pump tests/core/native $(PYTEST_ARGS)

wheel: $(VENV)/installed-dev
	PYTHON=$(abspath $(BIN))/python scripts/build-wheel

test-wheel: native
	$(BIN)/python -m pytest tests/wheel $(PYTEST_ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir build/mypy-win32
	$(BIN)/lint-imports --no-logo --cache-dir build/import-linter
	$(BIN)/python scripts/import-cycles tunnelplane

# rathole is the one peer that Debian lacks. Without cargo, the benchmark leaves it out.
bench: export PATH := $(PATH):$(CURDIR)/$(PEERS)/bin
bench: native releases
	$(PACKAGES) bench
	@if command -v cargo >/dev/null && ! command -v rathole >/dev/null; then \
		cargo install rathole --version 0.5.0 --root $(PEERS) --no-default-features \
			--features server,client,tls,noise || echo "Going on without rathole." >&2; \
	fi
	$(BIN)/python -m bench $(BENCH_ARGS)

soak: native
	$(PACKAGES) bench
	$(BIN)/python -m bench.soak $(SOAK_ARGS)

hostile: native
	$(PACKAGES) bench
	$(BIN)/python -m bench.hostile $(HOSTILE_ARGS)

bench-bypass: native
	$(PACKAGES) cluster
	$(BIN)/python -m bench.bypass $(BENCH_ARGS)

fuzz: native
	$(PACKAGES) fuzz
	$(PIP_INSTALL) --editable '.[fuzz]'
	$(BIN)/python -m fuzz $(FUZZ_ARGS)

cluster: native
	$(PACKAGES) cluster
	$(BIN)/python -m bench.bypass.playground

dashboard: $(VENV)/installed-dev
	$(BIN)/python deploy/grafana/generate.py

# The shipped contract's package stays free for plugins, so our messages come from a renamed copy.
CONTRACT := src/tunnelplane/middleware/external
proto: $(VENV)/installed-dev
	sed -e 's/^package openshell/package tunnelplane/' -e '/^service /,/^}/d' -e '1,/^syntax/{/^syntax/!d;}' \
		$(CONTRACT)/supervisor.proto > $(CONTRACT)/renamed.proto
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m grpc_tools.protoc --proto_path=src \
		--python_out=src --mypy_out=quiet:src src/tunnelplane/wire/tunnelplane.proto \
		$(CONTRACT)/renamed.proto
	rm $(CONTRACT)/renamed.proto

# pip hides why an optional extension did not build, and tests and benchmarks need this one.
native: $(VENV)/installed-dev
	@$(BIN)/python -c 'import $(PUMP)' 2>/dev/null || \
		{ $(BIN)/python setup.py build_ext --inplace && $(BIN)/python -c 'import $(PUMP)'; }

# Each released version, from this repository's history, as a peer for tests and benchmarks.
releases: $(VENV)/installed-dev
	$(BIN)/python -m testbed.release

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	@$(PACKAGES) build || echo "Going on without them; the native pump may not build." >&2
	$(PYTHON) -m venv $(VENV)

# The old extension goes first, so that a failed build cannot leave it running. Without a new one
# the stamps stay old, and the next run tries again.
$(VENV)/installed-dev: EXTRAS := [dev]
$(VENV)/installed $(VENV)/installed-dev: pyproject.toml setup.py $(wildcard $(NATIVE)/*.[ch]) | $(BIN)/pip
	rm -f $(NATIVE)/*.so
	$(PIP_INSTALL) --no-compile --editable '.$(EXTRAS)'
	@if [ "$$(uname)" != Linux ] || ls $(NATIVE)/*.so >/dev/null 2>&1; then \
		touch $(VENV)/installed $@; \
	fi
