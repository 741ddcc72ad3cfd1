PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test drills lint

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test]'
	touch $@

demo: setup
	$(BIN)/hgc-fl emulate --out runs/demo --overwrite

test: setup
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not drill"

drills: setup
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m drill

lint: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[lint,torch]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
