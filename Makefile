VENV ?= .venv
export DEBIAN_ROOT ?= build/debian-root

READY := $(VENV)/.ready
# Written into each recipe, so that setup still sees the user's own Python first.
IN_VENV := PATH="$(abspath $(VENV))/bin:$$PATH"

.PHONY: setup demo test test-all bench lint test-debian test-docker test-install test-slurm

setup: $(READY)

$(READY): pyproject.toml
	scripts/setup.sh $(VENV) view,test,lint,bench
	touch $@

demo: $(READY)
	$(IN_VENV) python demos/demo_stokes_stokes.py --out build/stokes_stokes

test: $(READY)
	$(IN_VENV) scripts/run_tests.sh $(or $(RANKS),2)

test-all: $(READY)
	$(IN_VENV) scripts/run_tests.sh --all $(or $(RANKS),2 3)

bench: $(READY)
	$(IN_VENV) python -m benchmarks

lint: $(READY)
	$(IN_VENV) ruff check
	$(IN_VENV) ruff format --check
	$(IN_VENV) mypy
	$(IN_VENV) lint-imports

test-debian:
	scripts/in_debian.sh make test-all RANKS=2

test-docker:
	scripts/test_docker.sh

test-slurm: $(READY)
	$(IN_VENV) scripts/in_slurm.sh scripts/test_slurm.sh

test-install:
	scripts/test_install.sh
