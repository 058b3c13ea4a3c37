# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet
C_SOURCES := $(wildcard csrc/*.[ch] csrc/*/*.[ch] csrc/python/*.py)

.PHONY: demo test extras bench-tools lint sanitize clean

demo: .venv/.package
	$(BIN)/python -m tools.demo

test: .venv/.package .venv/.group-test
	$(BIN)/python -m pytest

# With these the Kafka tests run, and the Spark tests too if there is Java 17 or later.
extras: .venv/.package .venv/.group-broker
	$(PIP) --editable '.[kafka,plot,spark]'

bench-tools: extras .venv/.group-bench

lint: extras .venv/.group-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	tools/c_warnings.sh $(BIN)/python

sanitize: .venv/.package .venv/.group-test
	tools/sanitize.sh $(BIN)/python

clean:
	rm -rf .venv build dist *.egg-info bmhstream/*.so

.venv/.pip:
	$(PYTHON) -m venv .venv
	$(PIP) 'pip>=25.1'
	touch $@

.venv/.package: .venv/.pip pyproject.toml setup.py $(C_SOURCES)
	$(PIP) --editable .
	touch $@

.venv/.group-%: .venv/.pip pyproject.toml
	$(PIP) --group $*
	touch $@
