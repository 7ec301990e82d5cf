name: fusion_mlp
checkpoint: null # the shipped weights
threshold: 0.3 # a probability; another checkpoint brings its own, and wceds takes fainter picks
