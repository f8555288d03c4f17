"""Domains in 2D, their boundaries and their triangles."""
