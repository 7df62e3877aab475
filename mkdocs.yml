site_name: learnrmpc
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [wide.css]
nav:
  - Overview: index.md
  - Start:
      - concepts.md
      - tutorial.md
  - From a log to a design:
      - logs.md
      - problem-file.md
      - suggest.md
      - report.md
      - ode.md
  - Running it:
      - controllers.md
      - faults.md
      - export.md
      - check.md
      - limits.md
  - Your own pipeline:
      - labels.md
      - bounds.md
      - formats.md
      - other-tools.md
  - Evidence:
      - method-labels.md
      - method-learning.md
      - method-ode.md
      - method-control.md
      - method-robust.md
      - rigs.md
      - reproduction.md
      - benchmarks.md
  - Reference:
      - api.md
      - architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
