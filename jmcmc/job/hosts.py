"""How the chains of a run are shared among processes."""

from jmcmc.model.arrays import PyTree


class Hosts:
    """One process that holds every chain."""

    def __init__(self, chains: int) -> None:
        self.own = range(chains)

    def gather(self, arrays: PyTree) -> PyTree:
        """Join every host's arrays along their last axis, that of chains."""
        return arrays
