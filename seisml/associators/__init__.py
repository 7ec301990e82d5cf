"""From arrivals to events."""
