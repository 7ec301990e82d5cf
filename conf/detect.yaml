# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - detect_options
  - detector: fusion
  - executor: local
  - _self_
