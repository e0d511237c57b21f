# Read by Zensical. docs/stage.py fills docs_dir.
site_name: jaxaap
site_description: Fixed-point solvers for JAX
docs_dir: build/pages
extra_css: [assets/site.css]

theme:
  font: false # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - notebooks/quickstart.md
  - Guide:
      - solving.md
      - roots.md
      - choosing.md
      - differentiation.md
      - deq.md
      - batching.md
      - accelerators.md
      - compilation.md
      - diagnostics.md
      - troubleshooting.md
      - limits.md
  - Recipes:
      - notebooks/transport.md
      - notebooks/savings.md
      - notebooks/mixture.md
      - notebooks/reaction_diffusion.md
      - notebooks/riccati.md
      - notebooks/power_flow.md
      - notebooks/batch.md
      - notebooks/deq.md
  - Other loops and libraries:
      - own-loops.md
      - optax.md
      - from-jaxopt.md
      - optimistix.md
  - The paper's figures:
      - notebooks/figure1.md
      - notebooks/figure2.md
      - notebooks/figure3.md
      - notebooks/figure4.md
  - API:
      - api.md
      - api/solving.md
      - api/methods.md
      - api/derivatives.md
      - api/own-loops.md
      - api/algorithm.md
      - api/analysis.md
      - api/problems.md
      - api/interop.md
  - Reference:
      - problems.md
      - theory.md
      - benchmarks.md
      - benchmark-tables.md
      - architecture.md
      - changelog.md

markdown_extensions:
  - admonition
  - docs.formulas:MathML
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
            show_labels: false
            show_root_heading: true
            show_source: false
