# @package _global_
# No neural network: STA/LTA picks, and PEDAL as it was published.
defaults:
  - override /detector: stalta
  - override /associator: pedal_published
