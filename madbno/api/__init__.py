"""The public handles and functions: checks and shapes, and no numerics. Import from `madbno`."""
