"""A model and a kernel, traced and checked against each other."""
