# `make docs` builds the manual into build/site. A broken link or anchor fails the build.
site_name: qbdh2
site_dir: build/site
strict: true
use_directory_urls: false # so that the site also works from files
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 4 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # The docstrings give the types in a user's terms, and the annotations in private ones.
            docstring_options: { ignore_init_summary: true, warn_missing_types: false }
            extensions: ["docs/hooks.py:JoinParameters"]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Terms: terms.md
  - Guide:
      - chains.md
      - times.md
      - transient.md
      - routes.md
      - accuracy.md
      - pictures.md
      - sweeps.md
      - migration.md
  - Look-up:
      - api.md
      - cli.md
      - files.md
      - format.md
      - platforms.md
      - benchmarks.md
      - tables.md
  - Methods:
      - transform.md
      - contour.md
      - decay.md
      - equations.md
      - h2lib.md
      - architecture.md
