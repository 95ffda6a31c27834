site_name: lowrank_riccati
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another host.
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
strict: true
use_directory_urls: false
hooks: [docs/site_hooks.py]
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - Using it: [tutorial.md, examples.md, reduction.md, modes.md, parametric.md, simulation.md, control.md, trust.md, command.md]
  - Models: [files.md, exports.md, circuits.md, descriptor.md, samples.md]
  - Solvers: [equations.md, methods.md, backends.md, dense.md]
  - Other libraries: [interop.md, migration.md]
  - Reference: [api.md, docstrings.md, benchmarks.md, architecture.md, references.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            inherited_members: true
            extensions: [docs/site_docstrings.py]
