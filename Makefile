# Needs only Python 3.11 or newer and make. Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
SOURCE = radiowl workflow

.SECONDARY:
.PHONY: demo test lint validate test-slurm bench docs clean

demo: $(VENV)/.core
	$(BIN)/radiowl run quickstart

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy --strict $(SOURCE)

# The large statistical and fault checks, with their figures printed.
validate: $(VENV)/.test
	$(BIN)/pytest -m slow -s

# Installs Debian's SLURM and starts it on loopback, so it needs root on a disposable machine.
test-slurm: $(VENV)/.test
	tests/slurm.sh $(BIN)/pytest -m slurm

# make bench BENCH="kernel catalogue" runs some of them.
bench: $(VENV)/.bench
	cd tests && $(abspath $(BIN))/python -m benchmarks $(BENCH)

docs: $(VENV)/.core
	$(BIN)/python tests/support/settings_page.py > docs/settings.md

clean:
	find radiowl workflow tests -name __pycache__ -prune -exec rm -r {} +

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# s3fs pins botocore and moto needs a boto3 to match. Left alone, pip tries each boto3 in turn for minutes.
$(VENV)/.test: $(VENV)/.s3
	$(BIN)/python -m pip install --quiet --editable ".[test]" \
		"boto3<=$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
