"""The ``jmcmc`` command, and the config and data files that it reads."""

from jmcmc.cli.arguments import main

__all__ = ["main"]
