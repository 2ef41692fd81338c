"""Checkpoints: their files, and what identifies the run that they belong to."""
