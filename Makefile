# Every target makes the virtual environment that it needs.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench bench-full bench-gpu

demo: .venv/.recipes
	$(BIN)/l0pen demo

test: .venv/.dev
	$(BIN)/pytest -q -n 2 -m 'not slow and not hub'

test-slow: .venv/.dev
	$(BIN)/pytest -q -n 2 -m 'slow or hub'

# mypy reads recipes/ and configs/ under the names that they are installed as.
lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed && cp -R torch_l0pen benchmarks examples build/typed
	cp -R recipes configs build/typed/torch_l0pen
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache torch_l0pen benchmarks

# Both read the folder named by L0PEN_DATA; see docs/benchmarks.md.
bench: .venv/.bench
	$(BIN)/python -m benchmarks --quick

bench-full: .venv/.bench
	$(BIN)/python -m benchmarks

# Needs no data. `make bench-gpu DEVICE=cpu` tries it without a GPU.
bench-gpu: .venv/.recipes
	$(BIN)/python -m benchmarks.gpu $(if $(DEVICE),--device $(DEVICE))

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
