name: wceds
threshold: 1.0 # deviations of the stack above its background
stack: null # travel times come from the velocity model
scan: null
