"""What can be said of one event: its location and the error of that."""
