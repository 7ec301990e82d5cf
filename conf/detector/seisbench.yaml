name: seisbench
model: PhaseNet # any picker in seisbench.models
weights: null # needed: a name as for from_pretrained, or a path as for load
threshold: null # the weights' own
