site_name: filtrax
site_description: Design nonlinear filters in JAX.
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: index.md
  - tutorial.md
  - Manual:
      - models.md
      - parts.md
      - signals.md
      - rotations.md
      - filters.md
      - real-data.md
      - sensors.md
      - targets.md
      - sampling.md
      - ensembles.md
      - optimum.md
      - sweeps.md
      - tuning.md
      - systems.md
      - shipping.md
      - performance.md
      - extending.md
      - migrating.md
      - architecture.md
  - Measurements:
      - results.md
      - records.md
      - papers.md
  - Reference:
      - reference/models.md
      - reference/parts.md
      - reference/filters.md
      - reference/verbs.md
      - reference/analysis.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
