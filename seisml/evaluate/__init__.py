"""How good a bulletin is."""
