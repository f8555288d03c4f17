"""Learning, checking and solving in the plane."""
