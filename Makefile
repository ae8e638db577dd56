# Every target sets up what it needs from Python 3.11 or later.
PYTHON ?= python3
JOBS ?= 2
SITE ?= _site

# With VENV=no, use the active environment (from environment.yml, say) instead of making one.
ifeq ($(VENV),no)
BIN := $(shell $(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("scripts"))')
else
BIN := .venv/bin
READY := .venv/.ready
endif

.PHONY: book pdf site test test-book test-pages test-notebooks test-install lint verify
.PHONY: results stand-ins bench original figure pins clean

book: $(READY)  ## Build the book in _build/html
	rm -rf _build/html _build/.doctrees _build/jupyter_execute
	PATH="$(abspath $(BIN)):$$PATH" jupyter-book build . --all -n -W --keep-going
	$(BIN)/hatchling build --target wheel --directory _build/html/downloads

pdf: book  ## Add the whole book as a PDF, which needs Chromium
	$(BIN)/python tools/make_pdf.py _build/html _toc.yml

site: $(READY)  ## Add the working tree, or TAG=v1.0.0, to the versioned site in SITE
	$(BIN)/python tools/add_to_site.py "$(SITE)" $(TAG)

test: $(READY)  ## Test the library
	$(BIN)/pytest -n $(JOBS)

test-book: test-pages test-notebooks  ## Both of the next two

test-pages: pdf  ## Test the book in Chromium, and the versioned site
	$(BIN)/pytest -n $(JOBS) --dist loadgroup -m book --ignore tests/book/test_notebooks.py

test-notebooks: book  ## Run the book's downloadable notebooks in a new environment
	$(BIN)/pytest -m book tests/book/test_notebooks.py

test-install: $(READY)  ## Test the library installed in new environments, and copied file by file
	$(BIN)/pytest -n $(JOBS) -m install

lint: $(READY)  ## ruff on the code and the chapters, and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --exclude '*.md' .
	$(BIN)/python -m tools.lint_chapters
	$(BIN)/mypy

verify: $(READY)  ## Check that today's code gives the stored results
	$(BIN)/nonignorable study verify

results: $(READY)  ## Compute whatever data/results lacks; delete a study's folder to redo it
	$(BIN)/nonignorable study run all --jobs $(JOBS) --out data/results

stand-ins: $(READY)  ## Write data/stand-ins again
	$(BIN)/python tools/write_stand_ins.py

bench: $(READY)  ## Time each estimator beside its peer
	$(BIN)/python -m benchmarks $(ARGS)

original: $(READY)  ## Refit the papers' public data, prepared in FOLDER, and store the estimates
	$(BIN)/python -m tools.original "$(FOLDER)"

figure: book  ## Copy the opening figure to the README
	$(BIN)/python tools/readme_figure.py

pins: $(READY)  ## Resolve pyproject.toml into requirements.txt; ARGS=--upgrade moves the pins
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal \
		--python-version 3.11 --no-header --no-annotate --quiet -o requirements.txt $(ARGS)

clean:
	rm -rf _build

.venv/.ready: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
