"""One file a command. The command line and the Python verbs call the same functions."""
