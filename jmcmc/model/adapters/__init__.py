"""Models that are not plain JAX functions: NumPyro programs and black boxes."""
