# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - train_stack_options
  - detector: fusion
  - grid: auto
  - _self_
