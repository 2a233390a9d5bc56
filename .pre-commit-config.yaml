# The checks that CI runs before the tests. They use the tools of the active environment: pip install -e ".[lint]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --check --force-exclude
        language: system
        types_or: [python, markdown]
      - id: mypy
        name: mypy on the package
        entry: mypy
        language: system
        files: ^(lodf_ext/|pyproject\.toml)
        pass_filenames: false
      - id: mypy-as-a-user
        name: mypy on calls of the package
        entry: mypy examples tests/wrong_arguments.py
        language: system
        files: ^(lodf_ext/|examples/|tests/wrong_arguments\.py)
        pass_filenames: false
      - id: lint-imports
        name: layers and import cycles
        entry: lint-imports
        language: system
        files: ^(lodf_ext/|pyproject\.toml)
        pass_filenames: false
