waveforms: <Stream>
detector:
  name: fusion
  checkpoint: null
  threshold: null
  band_hz: null
  sta_s: null
  lta_s: null
stations: inputs/stations.xml
velocity: inputs/velocity.csv
grid:
  name: auto
  spacing_km: null
  spacing_deg: null
  margin_km: null
  max_depth_km: null
  prior: true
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
tolerances: null
min_probability: 0.5
max_stations: null
reference: null
out: run
overwrite: false
start: null
end: null
device: auto
threads: null
executor:
  name: local
  workers: null
  address: null
