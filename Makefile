# Each target sets up .venv first. PYTHON=/path/to/python chooses the Python that makes it.
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadgroup --no-loadscope-reorder
export PYTHON

.PHONY: demo test quick lint site benchmark verify sweep setup

demo: setup
	$(BIN)/mpiexec -n 2 $(BIN)/caffe-fem demo divide $(ARGS)

test: setup
	$(PYTEST) $(ARGS)

quick: setup
	$(PYTEST) -m 'not slow' $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

site: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning docs output/manual

benchmark: setup
	$(BIN)/python -m benchmarks $(ARGS)

verify: setup
	$(BIN)/python -m benchmarks.verify $(ARGS)

sweep: setup
	$(BIN)/python -m benchmarks.sweep $(ARGS)

setup:
	@sh scripts/setup.sh
