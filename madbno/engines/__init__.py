"""The methods that solve a problem, behind one protocol. Private."""
