"""PEDAL: pairwise spatial fitness finds candidates, and their likelihood decides."""
