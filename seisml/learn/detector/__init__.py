"""Training the fusion detectors."""
