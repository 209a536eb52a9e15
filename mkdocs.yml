# `scripts/site` builds this. scripts/site_pages.py adds the home page, the reference and the examples.
site_name: zijax
site_description: A JAX likelihood engine for zero-inflated data
strict: true
use_directory_urls: false # So that the pages also open as files.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guide:
      - Fitting:
          - One fit: fitting.md
          - Data: data.md
          - Statuses: status.md
          - Migrating: migrating.md
      - Models:
          - Families and types: families.md
          - Censoring and truncation: censoring.md
          - Mixed models: mixed.md
          - Wide designs: wide.md
          - Smooths: smooths.md
          - The lasso: lasso.md
          - Choosing a type: choosing.md
          - Several values: several-values.md
          - Continuous responses: continuous.md
          - Several responses: multivariate.md
          - Extending: extending.md
      - After a fit:
          - Inference: inference.md
          - Plots: plots.md
          - Saving: saving.md
          - Studies: studies.md
      - Other ways to fit:
          - Batches: batches.md
          - Scale: scale.md
          - GPUs: gpu.md
          - Embedding: embedding.md
          - scikit-learn: sklearn.md
          - Bayes: bayes.md
          - The paper's algorithms: classical.md
  - Background:
      - Maths: maths.md
      - The paper: paper.md
      - Benchmarks: benchmarks.md
      - The saved format: saved-format.md
      - Architecture: architecture.md
  - Reference:
      - Overview: api.md

theme:
  name: material
  font: false # Web fonts would need the network.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow

extra_css:
  - site.css

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, which keep Greek letters.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

hooks:
  - scripts/site_pages.py

watch:
  - README.md
  - examples

plugins:
  - search:
      separator: '[\s\-.,()=]+' # So that "fit_many" finds zijax.fit_many.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            extensions:
              - scripts/site_pages.py:AtRuntime
            line_length: 80
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
