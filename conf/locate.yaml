# The choices that this command starts from. The other options and their defaults are in seisml/settings.py.
defaults:
  - grid: auto
