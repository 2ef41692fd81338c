"""Named positions, flat vectors, constraints and starting points."""
