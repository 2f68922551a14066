site_name: ppmodels
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
hooks:
  - docs/hooks.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/source]
          options:
            extensions: [docs/hooks.py:AsMarkdown]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_source: false
nav:
  - index.md
  - Data:
      - data.md
      - observed.md
      - maps.md
      - files.md
  - methods.md
  - Models:
      - poisson.md
      - lgcp.md
      - additive.md
      - types.md
      - interacting.md
      - gibbs.md
      - networks.md
      - hawkes.md
      - etas.md
      - space-time.md
      - glm.md
      - sequences.md
      - hidden-markov.md
      - state-space.md
      - own-model.md
      - extending.md
  - checks.md
  - summaries.md
  - distances.md
  - saving.md
  - scale.md
  - troubleshooting.md
  - equivalents.md
  - benchmarks.md
  - calibration.md
  - architecture.md
  - API reference:
      - reference/ppmodels.md
      - reference/terms.md
      - reference/diagnostics.md
      - reference/summaries.md
      - reference/distances.md
      - reference/bases.md
      - reference/distributions.md
      - reference/contracts.md
      - reference/datasets.md
      - reference/results.md
