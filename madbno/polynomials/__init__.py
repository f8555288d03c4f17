"""Polynomial bases and quadrature rules on intervals, simplices and spheres. Private."""
