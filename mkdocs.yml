site_name: covrank
site_description: Backtest covariance estimators and rank them with the model confidence set.
strict: true
use_directory_urls: false  # so that the pages also open straight from the disk
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, examples, backtest, data, estimators, reports]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site asks nothing of any other host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: { primary: blue grey }

extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # pydantic's fields are in no signature. tests/test_docstrings.py checks the parameters.
            docstring_options: { warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# docs/hooks.py makes index.md, contributing.md, api/ and examples/ from files outside docs/.
nav:
  - Overview: index.md
  - Guides:
      - guides/which-estimator.md
      - guides/risk-model.md
      - guides/costs-and-limits.md
      - guides/global-fund.md
      - guides/other-portfolios.md
      - guides/own-estimator.md
      - guides/reproduce-the-paper.md
  - Reference:
      - config.md
      - data.md
      - side-tables.md
      - mandates.md
      - orders.md
      - own-model.md
      - estimators.md
      - plugins.md
      - report.md
      - robustness.md
      - running.md
      - Python:
          - api/covrank.md
          - api/covrank.data.md
          - api/covrank.estimators.md
          - api/covrank.reports.md
  - Methods:
      - engine.md
      - markets.md
      - judges.md
      - dynl.md
      - ewnl.md
      - dcc.md
      - ewma.md
      - sparse-factor-models.md
      - saf-and-poet.md
      - observed.md
  - Results:
      - comparison.md
      - paper.md
      - recovery.md
      - forecast.md
      - performance.md
  - Development:
      - contributing.md
      - architecture.md
