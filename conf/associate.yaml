# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - associate_options
  - associator: pedal
  - grid: auto
  - executor: local
  - _self_
