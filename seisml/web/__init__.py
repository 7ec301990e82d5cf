"""The monitoring page and its routes."""
