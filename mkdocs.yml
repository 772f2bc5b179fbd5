site_name: jaxlr
site_description: Low-rank matrix recovery and measurement design in JAX
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: |
  /*.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [style.css]
hooks: [docs/hooks.py]

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.snippets: { base_path: docs, check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            line_length: 90
            merge_init_into_class: true
            members_order: alphabetical
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - What I know about my matrix:
      - Nothing: unknown-rank.md
      - Its rank: known-rank.md
      - A subspace: known-subspace.md
      - Its past: priors.md
      - Its last frame: tracking.md
  - My hardware:
      - instruments.md
      - mimo.md
  - My experiments:
      - experiments.md
      - tutorials.md
      - statuses.md
      - measurements.md
  - Fixed measurements and tables:
      - solvers.md
      - tables.md
      - commands.md
  - Background:
      - paper.md
      - architecture.md
      - glossary.md
  - Reference:
      - jaxlr: reference/jaxlr.md
      - adaptive: reference/adaptive.md
      - beams: reference/beams.md
      - design: reference/design.md
      - io: reference/io.md
      - maps: reference/maps.md
      - metrics: reference/metrics.md
      - montecarlo: reference/montecarlo.md
      - noise: reference/noise.md
      - optimize: reference/optimize.md
      - plot: reference/plot.md
      - solvers: reference/solvers.md
      - synthetic: reference/synthetic.md
      - theory: reference/theory.md
