"""A comparison's conclusion, in sentences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from jmcmc.comparison.budget import Budget
from jmcmc.comparison.estimate import Estimate
from jmcmc.comparison.ranking import MOST_GIVING_UP, Ranking, scorable
from jmcmc.comparison.reference import Reference
from jmcmc.errors import some

# The share of the least error from which the reference's own error blurs the ranking.
_BLURRING = 1 / 3
_FAIR_COVERAGE, _FALSE_ALARMS = 0.9, 0.01
_BUDGET_TOLERANCE, _UNEQUAL_WORK = 0.1, 1.5


class Entrant(NamedTuple):
    """What a result keeps of a strategy, whose kernel may not survive pickling."""

    description: str
    call: str
    # Equal for strategies with the same kernel.
    kernel: int
    has_rule: bool


@dataclass(frozen=True)
class Verdict:
    """``interruption`` says what is missing, if anything is."""

    ranking: Ranking
    outcomes: Mapping[str, Estimate]
    entrants: Mapping[str, Entrant]
    reference: Reference
    scalars: Sequence[str]
    budget: Budget
    interruption: str
    precision: str = ""

    def paragraphs(self) -> list[str]:
        """Doubts about the whole come first."""
        if (best := self.ranking.best) is None:
            groups = [self._doubts(), self._no_ranking()]
        else:
            groups = [self._doubts(), self._winner(best), self._losers(best), self._caveats(best)]
        return [text for group in groups if (text := " ".join(group))]

    @property
    def call(self) -> str:
        best = self.ranking.best
        return "" if best is None else self.entrants[best].call

    def _doubts(self) -> Iterator[str]:
        reference = self.reference
        if self.interruption:
            yield self.interruption
        if reference.is_doubtful and not reference.is_given:
            yield (
                "The reference run did not converge or failed its checks, so do not rely on this "
                "ranking. See the warnings, and mend the model or give truth=."
            )
        elif reference.is_doubtful:
            effect = "and the ranking are" if len(self.scalars) > 1 else "are"
            yield f"The pilot run did not converge, so its posterior sds {effect} doubtful."

    def _no_ranking(self) -> Iterator[str]:
        if scorable(self.reference).any():
            yield "No strategy gave a finite estimate in every replicate, so none is best."
        else:
            yield "No strategy is best: f did not vary in the pilot run, or was not finite."

    def _winner(self, best: str) -> Iterator[str]:
        standing, rivals = self.ranking.standings[best], self.ranking.tied[1:]
        worst = self.scalars[standing.errors.worst]
        error = f"{standing.errors.score:#.2g} posterior sds"
        result = f"for {self.budget.amount:,} {self.budget.unit}, its worst error is {error}"
        if standing.gave_up > MOST_GIVING_UP:
            yield f"Every strategy gave up, so raise the budget. The least bad is {best!r}:"
        else:
            yield f"Use {best!r}:"
        yield f"{result}, in {worst}."
        if rivals:
            yield f"Noise cannot tell it from {_listed([repr(name) for name in rivals], 'or')}."
        checked = [name for name in rivals if self.entrants[name].has_rule]
        if checked and not self.entrants[best].has_rule:
            yield f"If the model or its data may change, {checked[0]!r} is safer: it checks itself."

    def _losers(self, best: str) -> Iterator[str]:
        by_cause: dict[str, list[str]] = {}
        for name, standing in self.ranking.standings.items():
            if name in self.ranking.tied:
                continue
            if np.isnan(standing.errors.score):
                yield f"{name!r} has no score, since some replicates gave no estimate."
            elif standing.gave_up > MOST_GIVING_UP:
                yield (
                    f"{name!r} gave up in {standing.gave_up:.0%} of its replicates, before its "
                    "burn-in was done, and is ruled out."
                )
            else:
                cause, detail = self._cause(name, best)
                times = _times(standing.errors.score, self.ranking.standings[best].errors.score)
                by_cause.setdefault(cause, []).append(f"{name!r} ({times}{detail})")
        for cause, losers in by_cause.items():
            yield f"{_listed(losers, 'and')} {'loses' if len(losers) == 1 else 'lose'} by {cause}."

    def _cause(self, name: str, best: str) -> tuple[str, str]:
        """Why it loses, and a figure that shows it."""
        standing, least = self.ranking.standings[name], self.ranking.standings[best].errors.score
        if standing.is_biased:
            return "bias from the start", f", in {self.scalars[standing.errors.worst]}"
        kept, best_kept = (self.outcomes[own].kept_share for own in (name, best))
        # On a log scale, at least half of the gap in variance is explained by the discarded steps.
        if best_kept / kept * least >= standing.errors.score:
            return "variance from wasted steps", f", {min(1 - kept, 0.99):.0%} of steps discarded"
        if self.entrants[name].kernel != self.entrants[best].kernel:
            return "variance from a kernel that mixes more slowly for its cost", ""
        return "variance from draws that are more correlated or less well tuned", ""

    def _caveats(self, best: str) -> Iterator[str]:
        yield from self._faults_of(best)
        standing, reference = self.ranking.standings[best], self.reference
        scored = scorable(reference)
        blur = (reference.error[scored] / reference.sd[scored]).max()
        if blur > _BLURRING * standing.errors.score:
            yield (
                f"The reference's own error, {blur:#.2g} sds, is too large to separate the best "
                "strategies. Raise replicates, which lengthens the reference run, or give truth=."
            )
        if standing.replicates < 2:
            yield "With one replicate, no two strategies can be told apart."
        if left_out := list(compress(self.scalars, ~scored)):
            yield f"The ranking leaves out {some(left_out, 3)}, which did not vary or had no mean."
        yield from self._unequal_costs(best)

    def _unequal_costs(self, best: str) -> Iterator[str]:
        work = {name: own.evaluations[:, -1].mean() for name, own in self.outcomes.items()}
        thriftiest = min(work, key=work.__getitem__)
        if not self.budget.counts_evaluations and work[best] > _UNEQUAL_WORK * work[thriftiest] > 0:
            yield (
                f"{best!r} took {work[best] / work[thriftiest]:.1f} times the density evaluations "
                f'of {thriftiest!r}; cost="evaluations" would compare them at equal work.'
            )
        for name, outcome in self.outcomes.items():
            share = outcome.costs(self.budget)[:, -1].mean() / self.budget.amount
            if abs(share - 1) > _BUDGET_TOLERANCE:
                yield f"{name!r} spent {share:.0%} of the budget."

    def _faults_of(self, best: str) -> Iterator[str]:
        from scipy.special import bdtr

        standing = self.ranking.standings[best]
        if 0 < standing.gave_up <= MOST_GIVING_UP:
            yield f"{best!r} gave up in {standing.gave_up:.1%} of its replicates."
        least, count = int(standing.coverage.argmin()), standing.replicates
        chance = bdtr(np.round(standing.coverage[least] * count), count, _FAIR_COVERAGE)
        if standing.is_biased and count > 1:
            yield f"Even {best!r} is biased, so try a longer burn-in."
        elif chance * len(self.scalars) < _FALSE_ALARMS:
            yield (
                f"The 95% intervals of {best!r} cover {self.scalars[least]} in only "
                f"{standing.coverage[least]:.0%} of replicates."
            )
        found = self.outcomes[best].findings
        if np.mean([any(f.grave and f.kind == "divergences" for f in own) for own in found]) > 0.1:
            yield f"{best!r} often diverged, so a tail may be missed; see the warnings."


def _times(error: float, least: float) -> str:
    if not least:
        return "a larger error"
    return f"{error / least:{'.1f' if error < 10 * least else ',.0f'}} times the error"


def _listed(items: list[str], last: str) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} {last} {items[-1]}"
