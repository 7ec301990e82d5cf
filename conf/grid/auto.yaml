name: auto
spacing_km: null # the spacing, margin and depth follow from the network's aperture
spacing_deg: null
margin_km: null
max_depth_km: null
