# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - size_options
  - grid: auto
  - _self_
