site_name: jaxde
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.superfences, tables]
hooks: [docs/hooks.py]
exclude_docs: |
  /*.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            extensions: [docs/griffe_extension.py]
            separate_signature: true
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - Start: index.md
  - Minimising:
      - minimize.md
      - functions.md
      - slow-functions.md
      - constraints.md
      - variables.md
      - scipy.md
      - ask-tell.md
      - choosing.md
  - Research:
      - sweeps.md
      - analysis.md
      - plots.md
      - components.md
      - tuning.md
      - own-algorithm.md
      - benchmarks.md
      - command-line.md
      - scaling.md
      - accelerators.md
  - Reference:
      - algorithms.md
      - operators.md
      - theory.md
      - problems.md
      - limits.md
      - cache.md
      - formats.md
  - API:
      - api.md
      - api/minimize.md
      - api/sweep.md
      - api/tune.md
      - api/study.md
      - api/optimizer.md
      - api/algorithms.md
      - api/warnings.md
      - api/scipy.md
      - api/pure.md
      - api/problems.md
      - api/parts.md
      - api/operators.md
      - api/theory.md
      - api/stats.md
      - api/plots.md
  - Evidence:
      - speed.md
      - reproduction.md
  - development.md
