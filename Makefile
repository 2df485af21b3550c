# Each target installs the checkout into its own virtual environment.
PYTHON ?= python3
SOURCES := pyproject.toml setup.py $(shell find src/qbdh2 cbuild -name '*.py' -o -name '*.[ch]')

.PHONY: demo test lint sanitize clean

demo: .venv-demo/installed
	.venv-demo/bin/qbdh2 solve --example jackson --size 20000

test: .venv-test/installed
	.venv-test/bin/python -m pytest --numprocesses auto --maxprocesses 4

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	PYTHONPATH=src .venv-lint/bin/lint-imports --no-cache
	for file in cbuild/core/*.c; do \
	    $(CC) -std=gnu11 -O2 -Wall -Wextra -Wshadow -Werror -c $$file -o /dev/null || exit 1; \
	done

sanitize: .venv-test/installed
	bash .ci/sanitize .venv-test/bin/python

clean:
	rm -rf .venv-* build dist src/*.egg-info

EXTRAS_test := [test]
EXTRAS_lint := [test,lint]

.PRECIOUS: .venv-%/installed
.venv-%/installed: $(SOURCES)
	$(PYTHON) -m venv .venv-$*
	rm -rf build
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check '.$(EXTRAS_$*)'
	touch $@
