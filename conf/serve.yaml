# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - serve_options
  - _self_
