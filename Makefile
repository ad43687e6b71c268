PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip
# The demo and the tests start many processes, and an editable install compiles nothing for them.
COMPILE := $(BIN)/python -m compileall -q skycache onboard coordinator sitl
DIST := dist
# What `make bundle` is for: 64-bit Raspberry Pi OS 12 by default.
BUNDLE_ARCH ?= aarch64
BUNDLE_PYTHON ?= 3.11

.PHONY: demo test test-slow lint benchmark reproduce bundle

demo: .venv/installed
	$(BIN)/skycache demo $(ARGS)

# The files that take longest go first, so that no worker is left alone at the end.
test: .venv/installed-all
	$(BIN)/pytest -m "not slow" -n 4 --dist loadfile --no-loadscope-reorder \
		$(addprefix tests/,e2e upgrades onboard sitl coordinator skycache)

test-slow: .venv/installed-all
	$(BIN)/pytest -m slow -n 3 --dist loadfile

lint: .venv/installed-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-all
	for name in serving memory planning reporting library drive contact wear agreement zim; do $(BIN)/python -m tests.benchmarks.$$name || exit; done

reproduce: .venv/installed-all
	$(BIN)/python -m sitl.simulator.reproduce docs

bundle: .venv/installed
	rm -rf build $(DIST)/skycache-bundle
	$(PIP) wheel --quiet --no-deps --wheel-dir $(DIST)/skycache-bundle .
	$(PIP) download --quiet --dest $(DIST)/skycache-bundle --only-binary :all: --python-version $(BUNDLE_PYTHON) \
		$(foreach tag,2014 _2_24 _2_26 _2_27 _2_28 _2_31 _2_34 _2_35 _2_36,--platform manylinux$(tag)_$(BUNDLE_ARCH)) \
		$(DIST)/skycache-bundle/skycache-*.whl
	cp systemd/install.sh $(DIST)/skycache-bundle
	tar -C $(DIST) -czf $(DIST)/skycache-bundle-$(BUNDLE_ARCH).tar.gz skycache-bundle

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	$(COMPILE)
	touch $@

.venv/installed-all: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all]'
	$(COMPILE)
	touch $@ .venv/installed
