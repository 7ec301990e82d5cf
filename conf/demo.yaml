# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - demo_options
  - _self_
