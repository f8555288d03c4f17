"""Layer and volume potentials in 2D."""
