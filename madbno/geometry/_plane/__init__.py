"""Domains in the plane, their boundaries and their triangles."""
