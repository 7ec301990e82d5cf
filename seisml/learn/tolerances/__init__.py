"""Learning a network from its own bulletin."""
