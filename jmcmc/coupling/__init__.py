"""Pairs of chains that meet: bounds on the distance from the target, and unbiased estimates."""
