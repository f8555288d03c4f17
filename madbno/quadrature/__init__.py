"""Layer potentials. Private: import from `madbno`."""
