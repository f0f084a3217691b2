# `mkdocs build` writes the manual to site/, and `mkdocs serve` shows it while you edit.
site_name: windtune
site_description: Hyperparameter search for wind forecasting
use_directory_urls: false  # so that the built pages also open straight from the disk

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      primary: blue grey
      scheme: slate

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [scripts/command_reference.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            extensions: [scripts/docstring_examples.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/turbine.md
      - tutorials/fleet.md
      - tutorials/comparing.md
      - tutorials/own-model.md
  - How-to guides:
      - how-to/install.md
      - how-to/weather.md
      - how-to/curtailment.md
      - how-to/daily.md
      - how-to/python.md
      - how-to/search.md
      - how-to/own-code.md
      - how-to/samplers.md
      - how-to/own-sampler.md
      - how-to/papers.md
      - how-to/machines.md
      - how-to/dashboard.md
      - how-to/gpus.md
      - upgrading.md
      - how-to/contributing.md
  - Explanation:
      - explanation/data.md
      - explanation/search.md
      - explanation/forecasts.md
      - explanation/samplers.md
      - explanation/statistics.md
      - explanation/faults.md
      - explanation/architecture.md
      - benchmarks.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/samplers.md
      - reference/experiment.md
      - reference/reading.md
      - reference/models.md
      - reference/results.md
      - reference/glossary.md
