site_name: bayesdeg
theme: {name: material, font: false}
hooks: [docs/mathml.py]
exclude_docs: "*.py"
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            inherited_members: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
nav:
  - Choosing a model: index.md
  - Models: [frailty.md, fpca.md, parametric.md, general-path.md, covariates.md, exposure.md, addt.md]
  - Using them: [data.md, results.md, priors.md, warnings.md, evaluation.md, classical.md, command-line.md]
  - Evidence: [validation.md, performance.md]
  - Reference: [engines.md, saving.md, api.md, architecture.md]
