"""Domains and their discretised boundaries. Private: import from `madbno`."""
