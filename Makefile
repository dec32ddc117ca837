# Needs only Python 3.11 or newer and make. Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
SOURCE = radiowl workflow

.SECONDARY:
.PHONY: demo test test-extended test-real-size lint validate test-hosts test-slurm bench docs test-docs pictures reference clean

demo: $(VENV)/.core
	$(BIN)/radiowl run quickstart

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# Awkward inputs, long paths from end to end, and real CAMB and CLASS, which do not fit in the five minutes of `make test`.
test-extended: $(VENV)/.test
	$(BIN)/pytest -m "extended and not slow" -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy --strict $(SOURCE)

# Each built-in suite and each command at full resolution, as a user would run them.
test-real-size: $(VENV)/.test
	$(BIN)/pytest -m real_size -s --durations 0

# The large statistical and fault checks, with their figures printed at the end.
# make validate PART=inference runs those whose folder, file or test has that word in its name.
# glibc keeps freed memory, as it does for `radiowl run`: asking the kernel again takes a tenth of the time.
validate: $(VENV)/.test
	MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=2000000000 \
	$(BIN)/pytest -m slow -k "$(PART)" -n auto --maxprocesses 4 --maxschedchunk 1 -v -raP --durations 20

# Makes network namespaces and a bridge between them, so it needs root.
test-hosts: $(VENV)/.test
	$(BIN)/pytest -m hosts -s --durations 0

# Installs Debian's SLURM and starts it on loopback, so it needs root on a disposable machine.
test-slurm: $(VENV)/.test
	tests/slurm.sh $(BIN)/pytest -m slurm

# make bench BENCH="kernel catalogue" runs some of them.
bench: $(VENV)/.bench
	cd tests && $(abspath $(BIN))/python -m benchmarks $(BENCH)

# The manual as a site, in build/docs. A warning or a broken link fails it.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky --doctree-dir build/doctrees docs build/docs

# Every tutorial and example of the manual, and those of the docstrings.
test-docs: $(VENV)/.test
	$(BIN)/pytest -m docs -n auto --maxprocesses 4 --dist loadgroup

# Runs the manual's code again, and writes its output and pictures into the pages.
pictures: $(VENV)/.test
	$(BIN)/python docs/tools/examples.py
	$(BIN)/python docs/tools/figures.py docs/pictures

reference: $(VENV)/.core
	$(BIN)/python docs/tools/reference.py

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
