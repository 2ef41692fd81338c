"""Tuning pooled over the ensemble, between steps."""
