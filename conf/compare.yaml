# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - compare_options
  - _self_
