"""Geometry files. Private: import `read` from `madbno`."""
