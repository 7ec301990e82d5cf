# @package _global_
# Small, shallow events inside a local network, found by stacking even where single stations give no clear pick.
defaults:
  - override /associator: wceds
  - override /grid: regional
grid:
  margin_km: 5
  max_depth_km: 12
