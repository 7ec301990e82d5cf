name: stalta
threshold: 5.0 # an energy ratio; wceds takes fainter picks
band_hz: null # this and the windows follow from the network's aperture
sta_s: null
lta_s: null
