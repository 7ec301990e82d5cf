"""Stations, arrivals and bulletins: columns, units and checks."""
