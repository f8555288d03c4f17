"""Sums of fundamental solutions, and the threads that run them. Private: import from `madbno`."""
