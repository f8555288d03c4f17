"""The paper's recipe: a boundary map fitted to pairs of data, and the trapezoidal rule."""
