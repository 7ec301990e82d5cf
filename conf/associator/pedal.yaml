name: pedal
arrays_only_above: null # every station is searched with, however many arrivals there are
stack: null # travel times come from the velocity model
