"""The loop on a clock: first looks at the newest data, and the archive's own stages once the data are all in."""
