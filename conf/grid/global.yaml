name: global
spacing_deg: null # 0.5, or 2 for wceds
spacing_km: null
max_depth_km: null # 700
