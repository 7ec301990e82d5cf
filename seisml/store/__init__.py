"""What seisml keeps on disk: run folders and checkpoints."""
