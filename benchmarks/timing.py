"""What the benchmarks share: interleaved timing, and Markdown tables."""

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, TypeVar

import jax

Name = TypeVar("Name", bound=Hashable)


def seconds(work: Callable[[], Any]) -> float:
    """Wall time of one call, until every JAX array that it returns is ready."""
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def interleaved(works: Mapping[Name, Callable[[], Any]], repeats: int = 5) -> dict[Name, float]:
    """The least wall time of each work, after one untimed call that compiles it.

    The works take turns, so a slow spell of the machine falls on all of them.
    """
    for work in works.values():
        seconds(work)
    rounds = [{name: seconds(work) for name, work in works.items()} for _ in range(repeats)]
    return {name: min(times[name] for times in rounds) for name in works}


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table whose first column is aligned left, and the others right."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, rule, *rows])


def run_studies(
    description: str, studies: Mapping[str, Callable[[], str]], quiet: Sequence[str] = ()
) -> None:
    """Print those that the command line names. The ``quiet`` ones are meant to raise warnings."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    chosen = parser.parse_args().studies or list(studies)
    if unknown := [name for name in chosen if name not in studies]:
        parser.error(f"unknown study {unknown[0]!r}; choose from {', '.join(studies)}")
    print(machine())
    for name in chosen:
        with warnings.catch_warnings():
            if name in quiet:
                warnings.filterwarnings("ignore", module="benchmarks|__main__")
            print(f"\n## {name}\n\n{studies[name]()}", flush=True)


def machine(*packages: str) -> str:
    """The hardware, and the versions of Python, JAX and these packages."""
    device = jax.devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    hardware = f"{cores} {platform.machine()} cores"
    if device.platform != "cpu":
        hardware = f"{jax.local_device_count()} x {device.device_kind}"
    versions = [f"{name} {version(name)}" for name in ("jax", *packages)]
    return ", ".join([hardware, f"Python {platform.python_version()}", *versions])
