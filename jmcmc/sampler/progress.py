"""One progress bar for a whole run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from jmcmc.sampler.sampler import Sampler

# Unasked, a bar appears only for a run that lasts long enough to want one.
_DELAY_SECONDS = 0.5


def check_progress(asked: Any) -> None:
    if asked not in (True, False, None):
        raise TypeError(f"progress must be True, False or None; got {asked!r}.")


def new_bar(asked: bool | None, **options: Any) -> Any:
    """A tqdm bar, or None if none is wanted."""
    if not (_is_watched() if asked is None else asked):
        return None
    from tqdm import tqdm

    return tqdm(delay=0 if asked else _DELAY_SECONDS, **options)


@contextmanager
def progress_bar(sampler: Sampler, asked: bool | None) -> Iterator[Callable[[], None]]:
    """Yields the function that brings the bar up to date. It counts one chain's steps, of the
    replicate that has taken the most."""
    schedules = sampler.schedules

    def total() -> int | None:
        """Unknown until the rule has ended burn-in."""
        ends = [own.state.end for own in schedules if own.state.end is not None]
        return (
            int((ends + sampler.wanted * sampler.thin).max())
            if len(ends) == len(schedules)
            else None
        )

    def stage() -> str:
        if not sampler.is_burning_in:
            return "sampling"
        return "tuning" if any(own.tuner.is_tuning for own in schedules) else "burn-in"

    def update() -> None:
        if bar is not None:
            bar.total = total()
            bar.set_description_str(stage(), refresh=False)
            bar.update(int(sampler.batch.steps.max()) - bar.n)

    asked, done = False if sampler.hosts.index else asked, int(sampler.batch.steps[0])
    bar = new_bar(asked, desc=stage(), total=total(), initial=done, unit="step")
    with nullcontext() if bar is None else bar:
        yield update


def _is_watched() -> bool:
    """Whether a person sees the output: at a terminal, or in a notebook."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    return stream is not None and (in_notebook or stream.isatty())
