"""Samples and models in the plane."""
