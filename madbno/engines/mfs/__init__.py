"""The method of fundamental solutions, with charges clustered towards corners and edges."""
