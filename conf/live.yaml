# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - live_options
  - detector: fusion
  - associator: pedal
  - grid: auto
  - schedule: fast
  - _self_
