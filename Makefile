# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest
IN_PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal
C_SOURCES := $(wildcard csrc/*.[ch] csrc/*/*.[ch] csrc/python/*.py)

# Compiling every installed module takes longer than installing it, and few are ever imported.
# Python compiles those when it first needs them, and has to be allowed to keep the result.
PIP := $(BIN)/python -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-kafka test-spark test-installs test-matrix sanitize lint
.PHONY: extras bench-tools clean
# Two pips must not write to .venv at once.
.NOTPARALLEL:

demo: .venv/.package
	$(BIN)/python -m tools.demo

test: .venv/.package .venv/.group-test
	$(PYTEST) $(IN_PARALLEL) -m 'not (long or aarch64 or kafka or spark)'

test-long: .venv/.package .venv/.group-test
	$(PYTEST) $(IN_PARALLEL) -m 'aarch64 or (long and not (sanitized or kafka or spark))'

sanitize: .venv/.package .venv/.group-test
	tools/sanitize.sh $(BIN)/python

# These tests mostly wait for the client's own timers, so more of them run than there are cores.
test-kafka: extras .venv/.group-test .venv/.group-broker
	$(PYTEST) --numprocesses 6 --dist worksteal --require kafka -m kafka \
		tests/connectors/kafka tests/test_releases.py

# One process, since Spark has several of its own and takes long to start.
test-spark: extras .venv/.group-test
	$(PYTEST) --require spark -m spark tests/connectors/spark tests/test_releases.py

test-installs:
	tools/check_installs.sh $(PYTHON)

test-matrix: extras .venv/.group-test .venv/.group-connect .venv/spark-3.5
	tools/check_wheels.sh
	$(PYTEST) --require spark -m every_spark tests/connectors/spark --spark-connect
	PYTHONPATH=$(CURDIR)/.venv/spark-3.5 $(PYTEST) --require spark -m every_spark tests/connectors/spark

lint: extras .venv/.group-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	tools/c_warnings.sh $(BIN)/python

extras: .venv/.package .venv/.extras

bench-tools: extras .venv/.group-broker .venv/.group-bench

clean:
	rm -rf .venv build dist *.egg-info bmhstream/*.so

.venv/.pip:
	@tools/check_prerequisites.sh $(PYTHON)
	$(PYTHON) -m venv .venv
	$(PIP) 'pip>=25.1'
	touch $@

# setuptools prints a banner for this editable install, about which a user can do nothing.
.venv/.package: .venv/.pip pyproject.toml setup.py bmhstream/_version.py $(C_SOURCES)
	PYTHONWARNINGS='ignore:Editable installation' $(PIP) --editable .
	touch $@

# Asking pip for '.[EXTRA]' would compile the C again.
.venv/.extras: .venv/.pip pyproject.toml
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		print(*sum(project["optional-dependencies"].values(), []), sep="\n")' >$@.txt
	$(PIP) --requirement $@.txt
	touch $@

.venv/spark-3.5: | .venv/.pip
	$(PIP) --target $@ 'pyspark==3.5.*' setuptools

.venv/.group-%: .venv/.pip pyproject.toml
	$(PIP) --group $*
	touch $@
