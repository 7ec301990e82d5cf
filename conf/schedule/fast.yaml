name: fast
station_s: null # this and the next follow from the size of the network
network_s: null
late_s: 1800
