PYTHON ?= python3
BIN := .venv/bin
PLUGIN_SOURCES := $(shell find lammps_plugin -type f)
CPP := $(shell find lammps_plugin tests validation -name '*.cpp' -o -name '*.h')
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: install demo test test-long docs style lint format sanitize validate validate-quick trial sweep bench

# pip would compile bytecode on one core, and for every package's tests too.
install: .venv/installed
.venv/installed: pyproject.toml $(PLUGIN_SOURCES)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable .
	$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib || true
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --upgrade 'pip>=25.1'
	$(BIN)/pip install --quiet --group dev
	touch $@

demo: install
	$(BIN)/pyamd run inputs/ag100.lmp -T 400 --wall-time 25 -o runs/demo-$$(date +%Y%m%d-%H%M%S)

# Tests start many processes, which would each compile the source where Python writes no bytecode.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q pyamd validation
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not long"

test-long: .venv/installed-dev
	$(BIN)/pytest -q -n 2 -m long

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q -W -E docs build/site

style: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)

lint: style
	$(BIN)/cmake -S lammps_plugin -B build/strict -G Ninja -DPYAMD_WERROR=ON > /dev/null
	$(BIN)/cmake --build build/strict

format: .venv/installed-dev
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CPP)

# Python is not built with the sanitisers, so their runtime has to be loaded first.
sanitize: .venv/installed-dev
	$(BIN)/cmake -S lammps_plugin -B build/sanitize -G Ninja -DPYAMD_SANITIZE=ON > /dev/null
	$(BIN)/cmake --build build/sanitize
	PYAMD_PLUGIN_DIR=$(abspath build/sanitize/lib) ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(BIN)/pytest -q -n 2 tests/plugin tests/systems/test_scripts.py

validate: install
	$(BIN)/python -m validation

validate-quick: install
	$(BIN)/python -m validation --quick

trial: install
	$(BIN)/python -m validation.trial
	$(BIN)/python -m validation.trial.harder

sweep: install
	$(BIN)/python -m validation.examples

bench: install
	$(BIN)/python -m benchmarks
