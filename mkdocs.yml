site_name: popctrl
site_description: Online control of population dynamics, in PyTorch
site_dir: site
strict: true
use_directory_urls: false  # so that the site also opens from the disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, popctrl]

nav:
  - Home: index.md
  - how-to/getting-started.md
  - reference/configuration.md
  - reference/checks.md
  - Policies: [how-to/choosing-a-policy.md, how-to/variants.md, how-to/hidden.md, how-to/guard.md, how-to/limits.md, how-to/rules.md, how-to/noise.md, how-to/dynamic-programming.md, how-to/reports.md]
  - Models: [how-to/equations.md, how-to/stopping.md, how-to/gallery.md, how-to/plugins.md]
  - Data: [how-to/data.md, how-to/advice.md, how-to/incomplete.md, how-to/doubt.md, how-to/tables.md]
  - Tools: [tutorials/control.md, how-to/comparing.md, how-to/benchmark.md, how-to/sweeps.md, how-to/hydra.md, how-to/notebooks.md, how-to/gymnasium.md]
  - Reference: [reference/api.md, The mathematics: mathematics/gpc-simplex.md, results/speed.md, architecture.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no page asks another host for anything
  features: [content.code.copy, navigation.footer, toc.integrate]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_symbol_type_heading: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 100
            merge_init_into_class: true
            members_order: source
            inherited_members: [to_frame]
            filters:  # the methods that users call or write; what is shown here becomes a promise
              - ^(run|play|to_frame|total_cost|redrawn|for_scenario|control|spread|regret|shares|violations)$
              - ^(forward|arrivals|flows|closed_loop|tau_mixes|terms|weights|endings|gain|starts)$
              - ^(reset|act|observe|inform|announce|plans_for_endings|diagnostics|unmet_limits)$
              - ^(features|loss|gradient|control_of|jacobians|seen_state|signal|nominal_dynamics)$
              - ^(estimate|state|update|forecast|contains|project|centre|corners|sample)$
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
