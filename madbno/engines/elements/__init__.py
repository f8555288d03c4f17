"""Boundary elements: single layers of polynomials on the panels of a mesh in 3D."""
