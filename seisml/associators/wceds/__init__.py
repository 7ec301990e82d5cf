"""WCEDS: events found by stacking detector functions along travel times, with no picks."""
