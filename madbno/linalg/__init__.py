"""Linear maps, their compression, and least squares. Private."""
