PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint generate stack stack-break stack-fix stack-stop

demo: .venv/.base
	@$(BIN)/dpwatch demo

test: .venv/.full
	$(BIN)/pytest -n 3 --dist loadgroup $(ARGS)

lint: .venv/.full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

generate: .venv/.full
	$(BIN)/python -m deploy.generate

stack: .venv/.base
	@test -x $(BIN)/gunicorn || $(BIN)/pip install -q gunicorn
	@exec $(BIN)/python deploy/stack.py up

stack-break stack-fix stack-stop: stack-%:
	@$(PYTHON) deploy/stack.py $*

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

.venv/.full: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[examples,test,lint]'
	@touch $@ .venv/.base
