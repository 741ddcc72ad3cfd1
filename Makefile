PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo bytecode test slow-tests lint

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test]'
	touch $@

demo: setup
	$(BIN)/hgc-fl emulate --out runs/demo --overwrite

# Tests start hundreds of processes. Where Python may not write bytecode, each would compile it all.
bytecode: setup
	$(BIN)/python -m compileall -q broker device_agents hgc_fl tests/harness tests/system

# The quick tests. Those that run a whole fleet for long have the marker `slow`.
test: bytecode
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not slow"

slow-tests: bytecode
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m slow

lint: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[lint,torch]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
