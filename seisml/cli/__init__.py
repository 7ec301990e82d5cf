"""The command line: Hydra overrides in, typed settings out."""
