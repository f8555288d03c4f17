"""Stokes flow and elasticity, by a fit of Kelvin's solutions. Private."""
