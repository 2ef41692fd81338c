"""What ``Run.log_evidence`` returns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogEvidence:
    """The log of the marginal likelihood, and its Monte Carlo standard error.

    ``method`` is ``"stepping stones"`` or ``"bridge sampling"``. ``warnings`` holds the text of
    each reason not to trust it.
    """

    value: float
    mcse: float
    method: str
    warnings: tuple[str, ...] = ()
