"""The method of fundamental solutions in 3D."""
