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
out: live
overwrite: false
start: null
end: null
device: auto
threads: null
port: 8750
host: 127.0.0.1
source: inputs/waveforms.mseed
detector:
  name: fusion
  checkpoint: null
  threshold: null
  band_hz: null
  sta_s: null
  lta_s: null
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
