name: pedal_published
min_fitness: 2.5
arrays_only_above: null # 350 is published
stack: null # travel times come from the velocity model
