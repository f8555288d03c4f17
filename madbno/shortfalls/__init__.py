"""Results that miss their tolerance: as data, in words, and as warnings. Private."""
