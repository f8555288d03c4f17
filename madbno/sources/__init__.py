"""Sources: the particular solutions of a volume source, and incident fields. Private."""
