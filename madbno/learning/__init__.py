"""Samplers and trainers. Private: import from `madbno`."""
