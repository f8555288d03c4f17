"""Saved operators: the archive, and the keys of each format version. Private."""
