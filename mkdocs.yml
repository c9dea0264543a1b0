site_name: torch_misync
site_description: Robust, differentiable rotation averaging for PyTorch
strict: true
use_directory_urls: false  # So that the pages also open from the disk.
hooks: [manual/pages.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
not_in_nav: examples/*
theme:
  name: material
  font: false  # Nothing is fetched, while building or while reading.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search: {separator: '[\s\-.,()=]+'}  # So that a method is found in code too.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [manual/reference.py]
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^series_at$"]
            heading_level: 3
            inherited_members: true
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Overview: index.md
      - install.md
      - Tutorial: tutorial.md
  - In a network:
      - The layer: layer.md
      - static.md
      - stacks.md
      - unlabelled.md
      - training.md
  - Inputs:
      - poses.md
      - Ambiguous edges: ambiguous.md
      - symmetry.md
      - Priors: priors.md
  - Files:
      - command.md
      - From tool to tool: walkthroughs.md
      - formats.md
  - Reference:
      - api.md
      - conventions.md
      - Flags and uncertainty: trust.md
      - method.md
      - glossary.md
      - benchmarks.md
      - paper.md
  - Development:
      - architecture.md
      - contributing.md
