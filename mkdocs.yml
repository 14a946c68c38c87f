site_name: bayesdeg
theme: {name: material, font: false}
hooks: [docs/mathml.py, docs/notebooks.py]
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
            filters:
              - "!^_"
              # What models, fits and data offer to the rest of the package.
              - "!^(parameters|check_.*|problem|estimate|law|restore|describe|encode|decode)$"
              - "!^(prior_table|.*_class|incomparable|extrapolation|conditioned|lives_of)$"
              - "!^(autocorrelation_advice|form|definitions|periods|run|remarks|allows_shape_change|has_exact_readings)$"
              - "!^(pilot_clock|clock_law|describe_stress|assume_stress|activation_energies|stress_contents|invert|reliabilities_at|renewal)$"
              - "!^(record|questions|observations|report_contents|main_table|inputs|replicates|source)$"
              - "!^(arviz_.*|draw_order|describe_run|describe_intervals|summarise|shares_failed|with_method)$"
              - "!^(stress_law|stress_leeway|median_lives|betas|.*_checks|warn_of_faults|beside|observed|crossings|with_uncertainty)$"
              - "!^(facts|saved_name|believed_lives|has_free_shape|.*_belief|printout|written)$"
              - "!^(forecaster|figures|as_future|point|estimator|function|samples)$"
              - "!^(content|.*_dataset|saved_extras|provenance|starts|source_rows|wide|ids)$"
              - "!^(bounds|slices|ages|positions|keep.*|levels|fixed|on_calendar|step|since)$"
              - "!^(only|beginnings|with_facts_of|describe_units|current|groups|in_service|is_working|calendar|has_replicates|is_exact|censoring|needs_trend|takes_censored|stress_schedule|series_of|stresses|batch|censored_at)$"
nav:
  - Start: [index.md, tutorial.md, other-tools.md, data.md]
  - Questions: [results.md, stress.md, groups.md, calendar.md, decisions.md, shelf-life.md, failure-modes.md, planning.md]
  - Trusting the answer: [checks.md, warnings.md, priors.md, evaluation.md, classical.md]
  - Models: [auto.md, state-space.md, frailty.md, fpca.md, parametric.md, process.md, signals.md, general-path.md, covariates.md, exposure.md, addt.md]
  - Evidence: [validation.md, performance.md]
  - Reference: [command-line.md, engines.md, saving.md, glossary.md, api.md, architecture.md]
