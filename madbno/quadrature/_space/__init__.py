"""Layer and volume potentials in space."""
