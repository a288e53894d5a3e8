# The quick part of `python scripts/dev.py test`, with the tools at their pinned versions.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: &ruff [ruff==0.17.8]
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: *ruff
        types_or: [python, pyi]
      - id: generate
        name: generated files
        entry: python scripts/dev.py generate
        language: system
        files: ^(src/napari_gfc/(edits|pipeline|catalogue)/|scripts/(generate\.py|contributions\.yaml))
        pass_filenames: false
