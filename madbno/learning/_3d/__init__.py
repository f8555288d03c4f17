"""Samples and models in 3D."""
