# The options, their types and their defaults are in seisml/settings.py.
defaults:
  - train_detector_options
  - detector: fusion
  - _self_
