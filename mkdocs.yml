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
      - rounding.md
      - clocks.md
      - maps.md
      - files.md
  - Building and fitting:
      - choosing.md
      - terms.md
      - additive.md
      - methods.md
  - Rates:
      - poisson.md
      - lgcp.md
      - place-fields.md
  - Patterns:
      - types.md
      - clusters.md
      - gibbs.md
      - networks.md
  - Excitation:
      - hawkes.md
      - hawkes-networks.md
      - etas.md
      - space-time.md
      - glm.md
  - Sequences and hidden states:
      - renewal.md
      - sequences.md
      - hidden-markov.md
      - state-space.md
  - Judging:
      - checks.md
      - comparison.md
      - summaries.md
      - envelopes.md
      - distances.md
  - Your own code:
      - own-model.md
      - extending.md
  - Running:
      - command-line.md
      - saving.md
      - scale.md
      - troubleshooting.md
  - equivalents.md
  - benchmarks.md
  - calibration.md
  - architecture.md
  - file-format.md
  - CHANGELOG.md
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
