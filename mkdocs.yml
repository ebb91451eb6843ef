site_name: skcmp
site_description: Selection, multivariate probit, IV tobit and mixed-process models for scikit-learn
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly, default_lang: text}
  - pymdownx.superfences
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
            docstring_style: numpy
            docstring_section_style: list
            force_inspection: true  # Docstrings are completed at import.
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start: index.md
  - Models:
      - MultivariateProbit: multivariate-probit.md
      - HeckmanSelection: heckman-selection.md
      - IVTobit: iv-tobit.md
      - ExtendedProbit: extended-probit.md
      - GeneralCMP: equations.md
      - non-normal.md
      - many-outcomes.md
      - multilevel.md
      - two-step.md
  - Using a model:
      - data.md
      - formulas.md
      - scikit-learn.md
      - predictions.md
      - effects.md
      - Standard errors and tests: standard-errors.md
      - assumptions.md
      - plots-and-tables.md
      - saving.md
      - warnings.md
  - Reference:
      - switching.md
      - upgrading.md
      - accuracy.md
      - speed.md
      - mathematics.md
      - not-supported.md
      - architecture.md
  - API:
      - api/estimators.md
      - api/equations.md
      - api/tools.md
