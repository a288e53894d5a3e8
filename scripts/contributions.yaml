# What the plugin offers besides its edits' widgets. generate.py joins both into the manifest.
commands:
  - id: napari-gfc.sample_blend
    title: "Open sample: Blend: galaxies at dusk"
    python_name: napari_gfc.samples:blend
  - id: napari-gfc.sample_photograph
    title: "Open sample: Photograph"
    python_name: napari_gfc.samples:photograph
  - id: napari-gfc.sample_scratched
    title: "Open sample: Scratched photograph"
    python_name: napari_gfc.samples:scratched
  - id: napari-gfc.sample_stack
    title: "Open sample: Microscopy stack"
    python_name: napari_gfc.samples:stack
  - id: napari-gfc.sample_nuclei
    title: "Open sample: Noisy nuclei"
    python_name: napari_gfc.samples:nuclei
  - id: napari-gfc.sample_mosaic
    title: "Open sample: Stitched mosaic"
    python_name: napari_gfc.samples:mosaic
  - id: napari-gfc.sample_flicker
    title: "Open sample: Flickering stack"
    python_name: napari_gfc.samples:flicker
  - id: napari-gfc.sample_stripes
    title: "Open sample: Light-sheet stripes"
    python_name: napari_gfc.samples:stripes
  - id: napari-gfc.sample_slopes
    title: "Open sample: Phase slopes"
    python_name: napari_gfc.samples:slopes
  - id: napari-gfc.sample_curves
    title: "Open sample: Diffusion curves"
    python_name: napari_gfc.samples:curves
  - id: napari-gfc.read
    title: Open with pixel size, channels and history
    python_name: napari_gfc.layers.io:get_reader
  - id: napari-gfc.write
    title: Save with pixel size, channels and history
    python_name: napari_gfc.layers.io:write_layers
  - id: napari-gfc.write_labels
    title: Save labels with pixel size and history
    python_name: napari_gfc.layers.io:write_labels
  - id: napari-gfc.editor_widget
    title: Editor
    python_name: napari_gfc.widgets.editor.editor:Editor
  - id: napari-gfc.retouch_widget
    title: Healing brush and patch
    python_name: napari_gfc.widgets.retouch:RetouchWidget
  - id: napari-gfc.history_widget
    title: History
    python_name: napari_gfc.widgets.history:HistoryWidget
widgets:
  # In the menus, a widget's group is one of catalogue/tools.py, or "first" or "last".
  - {command: napari-gfc.editor_widget, display_name: Editor, group: first}
  - {command: napari-gfc.retouch_widget, display_name: Healing brush and patch, group: retouch}
  - {command: napari-gfc.history_widget, display_name: History, group: last}
readers:
  - command: napari-gfc.read
    accepts_directories: true
    filename_patterns: ["*.png", "*.jpg", "*.jpeg", "*.webp", "*.avif", "*.heic", "*.heif", "*.hif",
      "*.exr", "*.hdr", "*.tif", "*.tiff", "*.btf", "*.tf8", "*.lsm", "*.stk", "*.svs", "*.ndpi",
      "*.qptiff", "*.scn", "*.zarr", "*.ome", "*.nd2", "*.czi", "*.lif", "*.lof", "*.xlef",
      "*.xlif", "*.mrc", "*.mrcs", "*.mrc.gz", "*.map", "*.map.gz", "*.rec", "*.st", "*.ali",
      "*.dv", "*.r3d", "*.sldy", "*.oib", "*.oif", "*.oir", "*.vsi", "*.ims", "*.zvi", "*.dm3",
      "*.dm4", "*.dcm", "*.bmp", "*.gif"]
writers:
  - command: napari-gfc.write
    display_name: with scale and history
    layer_types: ["image+"]
    filename_extensions: [".tif", ".tiff", ".zarr", ".png", ".jpg", ".jpeg", ".webp", ".exr"]
  - command: napari-gfc.write_labels
    display_name: with scale and history
    layer_types: [labels]
    filename_extensions: [".tif", ".tiff", ".zarr", ".png"]
sample_data:
  - {command: napari-gfc.sample_blend, key: blend, display_name: "Blend: galaxies at dusk"}
  - {command: napari-gfc.sample_photograph, key: photograph, display_name: "Photograph"}
  - {command: napari-gfc.sample_scratched, key: scratched, display_name: "Scratched photograph"}
  - {command: napari-gfc.sample_stack, key: stack, display_name: "Microscopy stack"}
  - {command: napari-gfc.sample_nuclei, key: nuclei, display_name: "Noisy nuclei"}
  - {command: napari-gfc.sample_mosaic, key: mosaic, display_name: "Stitched mosaic"}
  - {command: napari-gfc.sample_flicker, key: flicker, display_name: "Flickering stack"}
  - {command: napari-gfc.sample_stripes, key: stripes, display_name: "Light-sheet stripes"}
  - {command: napari-gfc.sample_slopes, key: slopes, display_name: "Phase slopes"}
  - {command: napari-gfc.sample_curves, key: curves, display_name: "Diffusion curves"}
