"""Domains in space, their surfaces and their tetrahedra."""
