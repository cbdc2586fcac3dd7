PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint benchmark load fuzz accuracy screenshot

install: .venv/.installed
	@deploy/debian-packages run

.venv/.installed: pyproject.toml
	@deploy/debian-packages python $(PYTHON)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[all,dev]'
	touch $@

demo: install
	$(BIN)/firstminute demo

test: install
	@deploy/debian-packages test
	@# The tests start hundreds of processes, which may not be allowed to keep bytecode.
	$(BIN)/python -m compileall -q $(dir $(wildcard */py.typed))
	$(BIN)/pytest --numprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install
	$(BIN)/python -m benchmarks.latency
	$(BIN)/python -m benchmarks.console
	@deploy/debian-packages test
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.page
	$(BIN)/python -m benchmarks.fec
	$(BIN)/python -m benchmarks.playout
	$(BIN)/python -m benchmarks.echo
	$(BIN)/python -m benchmarks.console_link
	$(BIN)/python -m benchmarks.weak_links
	$(MAKE) load accuracy

load: install
	@deploy/debian-packages test
	@deploy/debian-packages benchmark
	$(BIN)/python -m benchmarks.load

fuzz: install
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	$(BIN)/python -m fuzz.parsers
	$(BIN)/python -m fuzz.api

accuracy: install
	$(BIN)/pip install --quiet --editable '.[benchmark]'
	$(BIN)/python -m benchmarks.vital_signs --plots docs/accuracy

screenshot: install
	@deploy/debian-packages test
	$(BIN)/python -m docs.screenshots
