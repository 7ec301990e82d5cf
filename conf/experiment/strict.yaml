# @package _global_
# A bulletin that nobody will review: only clear picks, and only events that are nearly certain.
detector:
  threshold: 0.5
min_probability: 0.95
