"""Scoring candidates: the odds that each is an event."""
