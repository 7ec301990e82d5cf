name: sel0
station_s: 120
network_s: 300
late_s: 1800
