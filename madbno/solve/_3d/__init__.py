"""Learning, checking and solving in 3D."""
