"""Samples and models in 2D."""
