name: dask
workers: null # one per GPU, or else per core
address: null # a cluster is started on this machine
