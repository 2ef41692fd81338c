"""The one host loop: rounds of steps, tuning, burn-in, stores and checks."""
