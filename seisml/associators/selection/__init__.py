"""Choosing among candidates that compete for arrivals."""
