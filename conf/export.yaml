# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - export_options
  - _self_
