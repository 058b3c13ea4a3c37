# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8
LONG := long or aarch64 or kafka or spark
C_SOURCES := $(wildcard csrc/*.[ch] csrc/*/*.[ch] csrc/python/*.py)

.PHONY: demo test test-long test-other-sparks extras bench-tools lint sanitize clean

demo: .venv/.package
	$(BIN)/python -m tools.demo

test: .venv/.package .venv/.group-test
	$(PYTEST) -m 'not ($(LONG))'

# Spark keeps two cores busy by itself, and takes long to start.
test-long: extras .venv/.group-test
	$(PYTEST) -m '($(LONG)) and not spark'
	$(BIN)/python -m pytest -m spark tests/connectors/spark tests/test_releases.py

test-other-sparks: extras .venv/.group-test .venv/.group-connect .venv/spark-3.5
	$(BIN)/python -m pytest -m every_spark tests/connectors/spark --spark-connect
	PYTHONPATH=$(CURDIR)/.venv/spark-3.5 $(BIN)/python -m pytest -m every_spark tests/connectors/spark

extras: .venv/.package .venv/.group-broker
	$(PIP) --editable '.[kafka,plot,sklearn,spark]'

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

.venv/spark-3.5: | .venv/.pip
	$(PIP) --target $@ 'pyspark==3.5.*' setuptools

.venv/.group-%: .venv/.pip pyproject.toml
	$(PIP) --group $*
	touch $@
