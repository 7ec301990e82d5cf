"""The stages, the loop that feeds them, and the executors that run them."""
