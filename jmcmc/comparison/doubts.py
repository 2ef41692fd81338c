"""The warnings of ``sample``, gathered over a strategy's replicates."""

from collections.abc import Iterator, Sequence

import numpy as np

from jmcmc.comparison.estimate import Estimate
from jmcmc.sampler.checks import Finding

# A test for drift has false alarms, so among many replicates it counts only in this share of them.
_LEAST_UNSETTLED = 0.1


def doubts(estimates: Sequence[Estimate], *, only_giving_up: bool = False) -> Iterator[str]:
    """Among several replicates each kind is counted, and shown once."""
    found = [
        [one for one in _findings(own) if one.kind == "not converged" or not only_giving_up]
        for own in estimates
    ]
    if len(found) == 1:
        yield from (finding.message for finding in found[0])
        return
    by_kind: dict[str, dict[int, str]] = {}
    for number, own in enumerate(found):
        for finding in own:
            by_kind.setdefault(finding.kind, {}).setdefault(number, finding.message)
    # What slow mixing costs is in the table.
    by_kind.pop("advice", None)
    for kind, messages in by_kind.items():
        share, first = f"{len(messages):,} of {len(found):,} replicates", messages[min(messages)]
        if kind == "not converged":
            yield (
                f"burn-in did not converge in {share}, whose draws are counted all the same. "
                f"Raise the budget or the rule's max_steps. In one: {first}"
            )
        elif kind != "unsettled" or len(messages) > max(_LEAST_UNSETTLED * len(found), 1):
            yield f"in {share}, as in this one: {first}"


def _findings(estimate: Estimate) -> list[Finding]:
    found = list(estimate.findings)
    if not np.isfinite(estimate.final).all() and not any(one.kind == "unmet" for one in found):
        found.append(Finding("not finite", "f was NaN or infinite.", grave=True))
    return found
