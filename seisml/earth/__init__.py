"""Geodesy, velocity models, travel times, grids and predictions."""
