name: fusion
checkpoint: null # the shipped weights
threshold: 0.2 # a probability; another checkpoint brings its own, and wceds takes fainter picks
