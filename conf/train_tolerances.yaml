# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - train_tolerances_options
  - grid: auto
  - _self_
