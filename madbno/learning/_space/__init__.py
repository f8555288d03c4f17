"""Samples and models in space."""
