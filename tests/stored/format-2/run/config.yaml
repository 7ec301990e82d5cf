waveforms: <Stream>
detector:
  name: fusion
  checkpoint: null
  threshold: null
  band_hz: null
  sta_s: null
  lta_s: null
  model: null
  weights: null
stations: /data/sample/inputs/stations.xml
velocity: /data/sample/inputs/velocity.csv
vp_vs: null
grid:
  name: auto
  spacing_km: null
  spacing_deg: null
  margin_km: null
  max_depth_km: null
  prior: true
tolerances: null
corrections: null
ml_terms:
- 1.11
- 0.00189
- -2.09
mb_table: null
associator:
  name: pedal
  arrays_only_above: null
  min_fitness: 2.5
  threshold: 1.0
  stack: null
  scan: null
min_probability: 0.5
max_stations: null
reference: null
out: /data/sample/run
overwrite: false
start: null
end: null
device: auto
threads: null
executor:
  name: local
  workers: null
  address: null
