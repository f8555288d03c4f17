"""Layer and volume potentials in 3D."""
