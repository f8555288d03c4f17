"""Materials whose surfaces are all spheres, by series of spherical harmonics."""
