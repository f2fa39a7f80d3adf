site_name: bayesmort
site_description: Bayesian mortality modelling and forecasting
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
exclude_docs: |
  hooks/
  tools/
hooks: [docs/hooks/notebooks.py, docs/hooks/mathematics.py]
extra_css: [style.css]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            filters: ["!^_"]
            show_source: false
            separate_signature: true
nav:
  - Start: index.md
  - Notebooks:
      - notebooks/01-getting-started.md
      - notebooks/02-bayesian-workflow.md
      - notebooks/03-age-period-cohort.md
      - notebooks/04-mixed-effects.md
      - notebooks/05-backtesting.md
      - notebooks/06-pricing.md
      - notebooks/07-borrowing-strength.md
      - notebooks/08-hatzopoulos-sagianou.md
      - notebooks/09-piecewise.md
      - notebooks/10-pension-scheme.md
      - notebooks/11-national-projection.md
      - notebooks/12-causes-of-death.md
      - notebooks/13-regions.md
  - Guides:
      - First steps:
          - Fitting, forecasting and saving: fitting.md
          - The report and the command line: report.md
          - Coming from R: from-r.md
      - Data:
          - Working with data: data.md
          - Input files: input-files.md
          - Records of lives: records.md
      - Forecasts:
          - Steering and checking a forecast: forecasts.md
          - Shocks and the pandemic: shocks.md
          - Causes of death: causes.md
      - Judging a model:
          - Checking: checking.md
          - Comparing: comparison.md
          - Backtests: backtests.md
      - Results:
          - Life tables: actuarial.md
          - Prices and pension schemes: prices.md
          - Totals, areas, decompositions and excess deaths: demography.md
          - Plots: plots.md
          - Gallery: gallery.md
      - Your own models:
          - The PyMC and ArviZ workflow: workflow.md
          - A variant of a model: variants.md
          - A whole new model: own-model.md
  - Models:
      - Choosing a model: choosing.md
      - Structural Gaussian process: models/structural.md
      - Regions and other strata: models/hierarchical.md
      - Age-period-cohort family: models/gapc.md
      - Index processes: processes.md
      - Mixed effects: models/mixed-effects.md
      - Joint models: models/joint.md
      - A portfolio against a reference: models/relative.md
      - Borrowing strength: borrowing.md
      - Hatzopoulos-Sagianou: models/hatzopoulos-sagianou.md
      - Lee-Carter by SVD: models/lee-carter-svd.md
      - Hyndman-Ullah: models/hyndman-ullah.md
      - P-splines: models/p-splines.md
      - Laws: models/laws.md
      - Piecewise: models/piecewise.md
      - Ensembles: ensembles.md
  - Evidence:
      - Accuracy: accuracy.md
      - The papers' results: papers.md
      - Speed: speed.md
      - Calibration: calibration.md
      - The demographers' models: models/demography-figures.md
  - Reference:
      - Glossary and notation: glossary.md
      - Limits and errors: limits.md
      - Architecture: architecture.md
      - The engine: engine.md
      - References: references.md
      - Old files and programs: old-files.md
      - Changes: changelog.md
  - API:
      - Data: api/data.md
      - Models: api/models.md
      - Fits and forecasts: api/results.md
      - Judging a model: api/judging.md
      - Life tables and prices: api/actuarial.md
      - Plots: api/plots.md
      - Writing a model: api/extending.md
      - Errors and warnings: api/errors.md
