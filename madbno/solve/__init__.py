"""Learning an operator and using it. Private: import from `madbno`."""
