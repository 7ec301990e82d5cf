"""How big an event is, and its mechanism."""
