# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - check_options
  - detector: fusion
  - associator: pedal
  - grid: auto
  - executor: local
  - _self_
