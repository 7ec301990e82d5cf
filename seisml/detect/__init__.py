"""From waveforms to arrivals."""
