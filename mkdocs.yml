site_name: safelqr-jax
use_directory_urls: false
exclude_docs: hooks.py
hooks: [docs/hooks.py]
extra_css: [style.css]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, search.highlight]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - tutorial.md
  - glossary.md
  - scenarios.md
  - results.md
  - learners.md
  - own-learner.md
  - pure-core.md
  - baselines.md
  - matrices.md
  - matrix-methods.md
  - parameters.md
  - safe-sets.md
  - targets.md
  - real-plants.md
  - logs.md
  - controller.md
  - declared-errors.md
  - sweeps.md
  - fast-forward.md
  - paper.md
  - experiments.md
  - performance.md
  - first-result.md
  - audit.md
  - reference.md
  - development.md
  - CHANGELOG.md
