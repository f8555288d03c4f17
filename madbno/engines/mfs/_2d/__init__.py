"""The method of fundamental solutions in 2D."""
