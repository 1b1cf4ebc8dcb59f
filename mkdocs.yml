site_name: enhtorch
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/clean.md
      - tutorials/steer.md
      - tutorials/train.md
      - tutorials/compare.md
  - Guides:
      - scoring.md
      - datasets.md
      - loss.md
      - steering.md
      - enhancement.md
      - artefacts.md
      - training.md
      - evaluation.md
      - study.md
  - Evidence:
      - models.md
      - results.md
      - speed.md
  - Reference:
      - python.md
      - commands.md
      - features.md
      - papers.md
      - files.md
      - development.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_", "!^forward$", "!^extra_repr$"]
            docstring_section_style: list
