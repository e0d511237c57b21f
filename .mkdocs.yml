site_name: jaxaap
site_description: Fixed-point solvers for JAX
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [assets/site.css]

theme:
  name: material
  font: false # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Guide:
      - solving.md
      - choosing.md
      - differentiation.md
      - batching.md
      - diagnostics.md
      - troubleshooting.md
      - limits.md
  - Other loops and libraries:
      - own-loops.md
      - optax.md
      - from-jaxopt.md
      - optimistix.md
  - Notebooks: [] # Filled by the hook.
  - Reference:
      - api.md
      - problems.md
      - theory.md
      - benchmarks.md
      - benchmark-tables.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
