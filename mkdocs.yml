site_name: torchopt_ls
strict: true
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
nav:
  - Overview: index.md
  - Closures and training loops: training.md
  - Least squares: least-squares.md
  - Statistical models: objectives.md
  - Sweeps, estimators and predictors: classifiers.md
  - TensorBoard and plots: tensorboard.md
  - Choosing a method: choosing.md
  - Moving from torch's LBFGS: from-torch-lbfgs.md
  - Stopping: stopping.md
  - Functions, batches and gradients: batches.md
  - The command: command-line.md
  - Performance: performance.md
  - Upgrading: upgrading.md
  - API reference:
      - All names: reference.md
      - Optimisers: reference/optimisers.md
      - Line searches: reference/line-searches.md
      - Stopping and results: reference/stopping.md
      - Functions of tensors: reference/functions.md
      - Fitting: reference/fitting.md
      - Models: reference/models.md
      - scikit-learn estimators: reference/sklearn.md
      - Losses for your own model: reference/losses.md
      - Equations: reference/equations.md
      - Logging and plots: reference/logging.md
      - Test functions: reference/test-functions.md
      - Theory: reference/theory.md
  - Architecture: architecture.md
  - Contributing: contributing.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
extra_css: [site.css]
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            members: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            docstring_section_style: list
