"""Layer and volume potentials. Private: import from `madbno`."""
