"""Layer and volume potentials in the plane."""
