"""Learning, checking and solving in space."""
