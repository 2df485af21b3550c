# Every target works in one virtual environment, and adds to it only what it needs.
PYTHON ?= python3
VENV := .venv-make
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
SOURCES := pyproject.toml setup.py MANIFEST.in \
    $(wildcard cbuild/*.py cbuild/flags/* cbuild/core/* cbuild/h2lib/* cbuild/states/*) \
    $(shell find src/qbdh2 -name '*.py' -o -name '*.pyi')

# The build that is installed: with the H2Lib engine, if H2LIB_DIR is set.
EDITION := $(if $(H2LIB_DIR),h2lib,plain)
H2LIB_h2lib := $(abspath $(H2LIB_DIR))

# Other builds of the core, which .ci/test-variant tests.
VARIANTS := address thread clang
SANITIZER := -O1 -g1 -fno-sanitize-recover=all
BUILD_address := QBDH2_CFLAGS='$(SANITIZER) -fsanitize=address,undefined' CC=gcc
BUILD_thread := QBDH2_CFLAGS='$(SANITIZER) -fsanitize=thread' CC=gcc
BUILD_clang := QBDH2_CFLAGS='-g0 -Wall -Wextra -Wshadow -Werror' CC=clang

.PHONY: demo test test-long lint docs sanitize wheel platforms clean
.PHONY: tools variants test-wheel quick-benchmarks $(VARIANTS:%=test-%)

demo: $(VENV)/installed-$(EDITION)
	$(BIN)/qbdh2 solve --example jackson --size 20000

test: $(VENV)/extra-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

test-long: $(VENV)/extra-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 -m long

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=src $(BIN)/lint-imports --no-cache
	headers=$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))'); \
	for file in cbuild/core/*.c cbuild/states/*.c; do \
	    $(CC) -std=gnu11 -O2 -Wall -Wextra -Wshadow -Werror -isystem "$$headers" \
	        -c $$file -o /dev/null || exit 1; \
	done

docs: $(VENV)/extra-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

sanitize: test-address test-thread

wheel: build/plain/built $(VENV)/extra-wheel
	rm -f dist/*.whl
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --strip --wheel-dir dist build/plain/*.whl

platforms:
	bash cbuild/selftest/run $(TARGETS)

clean:
	rm -rf .venv-* build dist src/*.egg-info

# The rest are the steps of .ci/run, and what the targets above are made from.

tools: $(VENV)/extra-lint $(VENV)/extra-docs $(VENV)/extra-wheel

variants: $(VARIANTS:%=build/variant-%/installed)

test-wheel: wheel
	bash .ci/test-wheel $(PYTHON) dist/*.whl

quick-benchmarks: $(VENV)/extra-test
	bash .ci/quick-benchmarks $(BIN)/python

$(VARIANTS:%=test-%): test-%: build/variant-%/installed $(VENV)/extra-test
	bash .ci/test-variant $(BIN)/python $*

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	$(PIP) 'build>=1.2'
	touch $@

# The wheel is built from the sdist, so a file that the sdist lacks is noticed.
build/plain/built build/h2lib/built: build/%/built: $(SOURCES) $(VENV)/created
	rm -rf $(@D) && mkdir -p $(@D)
	H2LIB_DIR='$(H2LIB_$*)' $(BIN)/python -m build --outdir $(@D) . >$(@D)/log 2>&1 || \
	    { cat $(@D)/log; exit 1; }
	touch $@

$(VENV)/installed-plain $(VENV)/installed-h2lib: $(VENV)/installed-%: build/%/built
	rm -f $(VENV)/installed-*
	$(PIP) --force-reinstall --no-deps build/$*/*.whl
	$(PIP) build/$*/*.whl
	touch $@

$(VENV)/extra-lint: $(VENV)/extra-test

$(addprefix $(VENV)/extra-,test lint docs wheel): $(VENV)/extra-%: $(VENV)/installed-$(EDITION)
	$(PIP) "$$(echo build/$(EDITION)/*.whl)[$*]"
	touch $@

$(VARIANTS:%=build/variant-%/installed): build/variant-%/installed: Makefile $(SOURCES) $(VENV)/created
	rm -rf $(@D) && mkdir -p $(@D)/source/src
	cp -r pyproject.toml setup.py README.md LICENSE cbuild $(@D)/source
	cp -r src/qbdh2 $(@D)/source/src
	find $(@D) -name '*.so' -delete
	H2LIB_DIR= $(BUILD_$*) $(PIP) --no-deps --target $(@D)/site $(@D)/source
	rm -rf $(@D)/source
	touch $@
