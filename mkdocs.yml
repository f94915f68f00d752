site_name: nsmc_jax
site_description: Differentiable volumes and integrals of n-dimensional bodies, in JAX
theme: readthedocs
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_docstring_attributes: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false,
                                returns_multiple_items: false}

nav:
  - Getting started: index.md
  - Examples by job: [optimisation.md, polytopes.md, evidence.md, failure.md]
  - How it works: [methods.md, architecture.md]
  - Reference: [bodies.md, black_box.md, estimators.md, derivatives.md, statuses.md, files.md,
                devices.md, benchmarks.md, paper.md, api.md]
