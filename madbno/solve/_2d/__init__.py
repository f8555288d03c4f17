"""Learning, checking and solving in 2D."""
