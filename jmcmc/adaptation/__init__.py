"""Tuning pooled over all chains, on the host in float64, between windows of burn-in."""
