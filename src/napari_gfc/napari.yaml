name: napari-gfc
display_name: napari-gfc
categories: [Image Processing]
contributions:
  commands:
    - id: napari-gfc.blend_widget
      title: Blend
      python_name: napari_gfc.widgets.blend:BlendWidget
    - id: napari-gfc.threshold_widget
      title: Threshold gradient
      python_name: napari_gfc.widgets.threshold:ThresholdWidget
    - id: napari-gfc.merge_widget
      title: Merge edges (GDM)
      python_name: napari_gfc.widgets.merge:MergeWidget
    - id: napari-gfc.heal_widget
      title: Heal
      python_name: napari_gfc.widgets.heal:HealWidget
    - id: napari-gfc.tone_widget
      title: Tone
      python_name: napari_gfc.widgets.tone:ToneWidget
    - id: napari-gfc.curves_widget
      title: Diffusion curves
      python_name: napari_gfc.widgets.curves:CurvesWidget
    - id: napari-gfc.seams_widget
      title: Remove seams
      python_name: napari_gfc.widgets.seams:SeamsWidget
    - id: napari-gfc.deflicker_widget
      title: Deflicker
      python_name: napari_gfc.widgets.deflicker:DeflickerWidget
    - id: napari-gfc.integrate_widget
      title: Integrate
      python_name: napari_gfc.widgets.integrate:IntegrateWidget
    - id: napari-gfc.sample_blend
      title: "Open sample: Blend: galaxies at dusk"
      python_name: napari_gfc.samples:blend
    - id: napari-gfc.sample_photograph
      title: "Open sample: Photograph"
      python_name: napari_gfc.samples:photograph
    - id: napari-gfc.sample_stack
      title: "Open sample: Microscopy stack"
      python_name: napari_gfc.samples:stack
    - id: napari-gfc.sample_mosaic
      title: "Open sample: Stitched mosaic"
      python_name: napari_gfc.samples:mosaic
    - id: napari-gfc.sample_flicker
      title: "Open sample: Flickering stack"
      python_name: napari_gfc.samples:flicker
    - id: napari-gfc.sample_slopes
      title: "Open sample: Phase slopes"
      python_name: napari_gfc.samples:slopes
    - id: napari-gfc.sample_curves
      title: "Open sample: Diffusion curves"
      python_name: napari_gfc.samples:curves
  widgets:
    - {command: napari-gfc.blend_widget, display_name: Blend}
    - {command: napari-gfc.threshold_widget, display_name: Threshold gradient}
    - {command: napari-gfc.merge_widget, display_name: Merge edges (GDM)}
    - {command: napari-gfc.heal_widget, display_name: Heal}
    - {command: napari-gfc.tone_widget, display_name: Tone}
    - {command: napari-gfc.curves_widget, display_name: Diffusion curves}
    - {command: napari-gfc.seams_widget, display_name: Remove seams}
    - {command: napari-gfc.deflicker_widget, display_name: Deflicker}
    - {command: napari-gfc.integrate_widget, display_name: Integrate}
  sample_data:
    - {command: napari-gfc.sample_blend, key: blend, display_name: "Blend: galaxies at dusk"}
    - {command: napari-gfc.sample_photograph, key: photograph, display_name: "Photograph"}
    - {command: napari-gfc.sample_stack, key: stack, display_name: "Microscopy stack"}
    - {command: napari-gfc.sample_mosaic, key: mosaic, display_name: "Stitched mosaic"}
    - {command: napari-gfc.sample_flicker, key: flicker, display_name: "Flickering stack"}
    - {command: napari-gfc.sample_slopes, key: slopes, display_name: "Phase slopes"}
    - {command: napari-gfc.sample_curves, key: curves, display_name: "Diffusion curves"}
  menus:
    napari/layers/filter:
      - command: napari-gfc.blend_widget
      - command: napari-gfc.threshold_widget
      - command: napari-gfc.merge_widget
      - command: napari-gfc.heal_widget
      - command: napari-gfc.tone_widget
      - command: napari-gfc.curves_widget
      - command: napari-gfc.seams_widget
      - command: napari-gfc.deflicker_widget
      - command: napari-gfc.integrate_widget
