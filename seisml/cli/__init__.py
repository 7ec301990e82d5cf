"""The command line: overrides and config files in, typed settings out. Nothing else in seisml knows of Hydra."""
