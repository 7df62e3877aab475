site_name: learnrmpc
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [wide.css]
nav:
  - Overview: index.md
  - Use:
      - concepts.md
      - tutorial.md
      - controllers.md
      - ode.md
      - A rig's faults: faults.md
      - export.md
      - logs.md
      - problem-file.md
      - suggest.md
      - report.md
      - check.md
      - labels.md
      - bounds.md
      - formats.md
      - other-tools.md
      - limits.md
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
