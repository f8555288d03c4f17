"""All that is particular to an equation. Private: import from `madbno`."""
