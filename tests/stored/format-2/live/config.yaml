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
out: /data/sample/live
overwrite: false
start: null
end: null
device: auto
threads: null
port: 8750
host: 127.0.0.1
source: /data/sample/inputs/waveforms.mseed
detector:
  name: fusion
  checkpoint: null
  threshold: null
  band_hz: null
  sta_s: null
  lta_s: null
  model: null
  weights: null
schedule:
  name: fast
  station_s: 8.0
  network_s: null
  late_s: 1800.0
speed: max
latency: null
channels:
- ?H?
- ?N?
- ?L?
- ?P?
serve: false
webhook: null
alert_magnitude: 6.0
alert_doubtful: false
