site_name: napari-gfc
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: true}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
nav:
  - Start: index.md
  - install.md
  - tutorial.md
  - how-to/editing.md
  - gallery.md
  - Pictures:
      - how-to/blend.md
      - how-to/cut-out.md
      - how-to/threshold.md
      - how-to/sparsify.md
      - how-to/merge.md
      - how-to/detail.md
      - how-to/heal.md
      - how-to/tone.md
      - how-to/curves.md
      - how-to/custom.md
      - how-to/export.md
  - Microscopy:
      - how-to/nuclei.md
      - how-to/seams.md
      - how-to/stripes.md
      - how-to/deflicker.md
      - how-to/corrections.md
      - how-to/integrate.md
      - how-to/volumes.md
      - integrity.md
  - Automation:
      - how-to/scripting.md
      - how-to/recipes.md
      - how-to/command-line.md
      - how-to/batch.md
      - how-to/large.md
  - Reference:
      - api.md
      - files.md
      - method.md
      - cell-model.md
      - edge-model.md
      - performance.md
      - gpu.md
      - limits.md
      - architecture.md
