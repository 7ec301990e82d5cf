"""Training, on Lightning. Inference never imports this package."""
