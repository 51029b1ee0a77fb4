site_name: somnotorch
theme: readthedocs
nav:
  - index.md
  - predicting.md
  - data.md
  - formats.md
  - training.md
  - studying.md
  - combining.md
  - papers.md
  - Building on it: [own-loop.md, own-network.md, own-labels.md, extending.md, architecture.md]
  - Methods:
      - methods/published.md
      - methods/apnea.md
      - methods/night_net.md
      - methods/baselines.md
      - methods/sleeptight.md
      - methods/distance_cnn.md
      - methods/dwt_mlp.md
      - methods/sleep_index.md
      - methods/drowsiness.md
  - figures.md
  - clusters.md
  - checkpoints.md
  - limits.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            # Types stand in the signatures, and a docstring explains only what a name does not.
            docstring_options: {warn_missing_types: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
