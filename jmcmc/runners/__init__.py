"""Repeating a kernel over steps, chains, cores and devices."""
