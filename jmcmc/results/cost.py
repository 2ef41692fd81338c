"""What a run cost, counted over all of its chains."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Work:
    """Counts for one phase of a run.

    >>> Work(1, 2, 3) + Work(10, 20, 30)
    Work(transitions=11, density_evals=22, gradient_evals=33)
    """

    transitions: int = 0
    density_evals: int = 0
    gradient_evals: int = 0

    def __post_init__(self) -> None:
        # NumPy's integers would overflow in sums, and JSON refuses them.
        for name, count in list(vars(self).items()):
            object.__setattr__(self, name, int(count))

    def __add__(self, other: "Work") -> "Work":
        if not isinstance(other, Work):
            return NotImplemented
        return Work(
            self.transitions + other.transitions,
            self.density_evals + other.density_evals,
            self.gradient_evals + other.gradient_evals,
        )


@dataclass(frozen=True)
class Cost:
    """The work of burn-in and of sampling, and their totals.

    >>> Cost(burn_in=Work(100, 101, 0), sampling=Work(50, 50, 0)).transitions
    150
    """

    burn_in: Work = Work()
    sampling: Work = Work()

    @property
    def transitions(self) -> int:
        """Kernel steps, burn-in included."""
        return self.burn_in.transitions + self.sampling.transitions

    @property
    def density_evals(self) -> int:
        """Evaluations of the log density, burn-in included."""
        return self.burn_in.density_evals + self.sampling.density_evals

    @property
    def gradient_evals(self) -> int:
        """Evaluations of its gradient, burn-in included."""
        return self.burn_in.gradient_evals + self.sampling.gradient_evals
