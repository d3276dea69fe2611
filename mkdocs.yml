site_name: chmm_jax
use_directory_urls: false  # The site also works when it is opened from the disk.
exclude_docs: |
  *.py
  __pycache__/
extra_css: [site.css]
hooks: [docs/site.py]
theme:
  name: material
  font: false  # It would be fetched from another host.
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  /source/
nav:
  - Overview: index.md
  - Using it:
      - first-fit.md
      - tutorial.md
      - data-files.md
      - model.md
      - formulas.md
      - measurements.md
      - follow-up.md
      - fitting.md
      - modes.md
      - results.md
      - prediction.md
      - power.md
      - kernels.md
      - many-fits.md
      - scale.md
  - Evidence:
      - experiments.md
      - benchmarks.md
  - Details:
      - reference.md
      - stored-format.md
      - CHANGELOG.md
      - paper.md
      - contributing.md
