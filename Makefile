PYTHON ?= python3
BIN := .venv/bin
# Strict editable installs link each file, so a new file needs a new install: hence the folders.
SOURCES := pyproject.toml $(shell find app common sender receiver echo_probe -type d ! -name __pycache__)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --config-settings editable_mode=strict

.PHONY: demo test test-aarch64 lint clean

demo: .venv/installed
	$(BIN)/stillwire demo

test: .venv/installed-test
	$(BIN)/pytest -q -n 5 --dist worksteal

test-aarch64: .venv/installed-test
	.ci/aarch64

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	for platform in linux darwin win32; do $(BIN)/mypy --platform $$platform --cache-dir .mypy_cache/$$platform -p stillwire || exit; done

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(SOURCES) | $(BIN)/pip
	$(INSTALL) -e .
	touch $@

.venv/installed-test: $(SOURCES) | $(BIN)/pip
	$(INSTALL) -e '.[test]'
	touch $@ .venv/installed
