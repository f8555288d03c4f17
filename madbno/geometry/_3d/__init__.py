"""Domains in 3D, their surfaces and their tetrahedra."""
