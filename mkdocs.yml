site_name: ais_jax
site_description: Adaptive importance sampling in JAX, with honest error bars.
site_dir: build/manual
# The built pages then open straight from the disk.
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false # It would come from the network.
  navigation_depth: 3
extra_css: [theme/manual.css]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  theme/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/theme/public_members.py]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Which method do I want?: index.md
  - One call:
      - A posterior: sample.md
      - Hierarchies and many dimensions: annealing.md
      - A rare event: probability.md
      - Design points and systems: systems.md
      - An integral: integrate.md
      - Reading the verdict: verdict.md
      - Plots: plots.md
  - The engine:
      - Running a method: engine.md
      - Proposals: proposals.md
      - Adaptation rules: adaptation.md
      - Mixtures: mixtures.md
      - Population methods: populations.md
      - Tuning and gradients: tuning.md
      - Learning through runs: by-gradient.md
      - Writing your own: extending.md
      - Replicate studies: studies.md
  - More on events and integrals:
      - Nominal laws: nominal.md
      - Sensitivities and design: sensitivities.md
      - Kriging: kriging.md
      - Cross-entropy: cross-entropy.md
      - Paths: paths.md
      - Published integrators: integrators.md
  - Draws from anywhere:
      - Estimators and what-if: toolkit.md
      - Diagnostics and resampling: diagnostics.md
  - Costly and large runs:
      - Black boxes: black-boxes.md
      - Checkpoints and files: checkpoints.md
      - Precision and devices: devices.md
  - Other libraries:
      - NumPyro, ArviZ, BlackJAX, PyMC: ecosystem.md
      - Coming from another library: coming-from.md
  - Background:
      - Published methods: methods.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Architecture: architecture.md
  - API reference:
      - Top level: api/index.md
      - Pieces of a method: api/pieces.md
      - Steps and kernels: api/steps.md
      - Toolkit: api/toolkit.md
      - Paths, plots and adapters: api/other.md
