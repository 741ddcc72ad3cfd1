PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo bytecode test drills lint

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test]'
	touch $@

demo: setup
	$(BIN)/hgc-fl emulate --out runs/demo --overwrite

# Tests start hundreds of processes. Where Python may not write bytecode, each would compile it all.
bytecode: setup
	$(BIN)/python -m compileall -q broker device_agents hgc_fl rehearsals

test: bytecode
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not drill"

drills: bytecode
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m drill

lint: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[lint,torch]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
