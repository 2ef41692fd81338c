"""The command line: its arguments and help, and one message in place of a traceback."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from jmcmc._version import __version__
from jmcmc.cli import commands
from jmcmc.cli.console import Console
from jmcmc.cli.datafiles.data_file import DataMemoryError
from jmcmc.cli.user_code import UserCode
from jmcmc.comparison.budget import UNITS
from jmcmc.tracing.precision import PRECISIONS

_START = """\
To start, write model.py:

  def logdensity(position):
      return -0.5 * (position["mu"] - 3.0) ** 2

and config.toml beside it:

  [model]
  logdensity = "model.py:logdensity"   # or a built-in one: target = "banana"
  # data = "observations.csv"          # then write logdensity(position, data)
  [init]
  mu = 0.0

Then: jmcmc run config.toml --out results

Optional tables are [constraints] (sigma = "positive"), [kernel] (name = "nuts") and
[run] (chains, draws, burn_in, seed). A config names Python code that will be run.
"""
_COMPARE = """\
The config is that of 'jmcmc run'. A pilot run chooses the strategies and the budget,
unless these tables give them:

  [compare]
  budget = 100000        # for one replicate, over all its chains
  cost = "transitions"   # or evaluations, for kernels that differ
  replicates = 200
  [strategies.long]
  name = "single_chain"  # or independent_chains, many_chains, coupled_chains
  burn_in = 200
  kernel = "nuts"        # by default that of [kernel]
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``jmcmc`` command and return its exit status."""
    status = _status(argv)
    if argv is None and status == commands.INTERRUPTED:
        # Python would wait, before it exits, for any compilation that Ctrl-C has left behind.
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        os._exit(status)
    return status


def _status(argv: Sequence[str] | None) -> int:
    try:
        options = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    code = UserCode()
    try:
        with Console() as console:
            return options.command(options, code, console)
    except KeyboardInterrupt:
        print("jmcmc: interrupted.", file=sys.stderr)
        return commands.INTERRUPTED
    except Exception as error:
        if options.traceback:
            raise
        print(f"jmcmc: error: {_describe(error, code)}", file=sys.stderr)
        return 1


def _describe(error: Exception, code: UserCode) -> str:
    message = str(error.msg if isinstance(error, SyntaxError) else error).strip()
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    elif not isinstance(error, ValueError | TypeError | DataMemoryError):
        message = f"{type(error).__name__}: {message}"
    if isinstance(error, KeyError) and code.data is not None:
        message = code.data.fault(error) or message
    message = " ".join([message, *filter(_is_ours, getattr(error, "__notes__", ()))])
    place = code.locate(error)
    return f"{place}: {message}" if place else message


def _is_ours(note: str) -> bool:
    return "black_box" in note


def _parser() -> argparse.ArgumentParser:
    verbatim = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="jmcmc",
        description="Many-chain MCMC on JAX. 'jmcmc COMMAND --help' lists a command's options.",
        epilog=_START,
        formatter_class=verbatim,
    )
    parser.add_argument("--version", action="version", version=f"jmcmc {__version__}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    run = choices.add_parser(
        "run",
        help="sample a posterior",
        description="Sample, print the summary, and write posterior.nc, summary.csv and\n"
        "report.html. Call it again to resume a stopped run, or with more --draws to extend one.",
        epilog=_START,
        formatter_class=verbatim,
    )
    run.set_defaults(command=commands.run)
    compare = choices.add_parser(
        "compare",
        help="find which burn-in strategy to use",
        description="Compare strategies at equal cost, print the verdict, and write\n"
        "comparison.csv and report.html.",
        epilog=_COMPARE,
        formatter_class=verbatim,
    )
    compare.set_defaults(command=commands.compare)
    summary = choices.add_parser("summary", help="print the summary of a saved run")
    summary.set_defaults(command=commands.summary)
    summary.add_argument("file", type=Path, metavar="FILE.nc", help="such as results/posterior.nc")

    for command in (run, compare):
        add = command.add_argument
        add("config", type=Path, metavar="CONFIG", help="a TOML file")
        add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
        add("--overwrite", action="store_true", help="start afresh and replace DIR's results")
        add("--precision", choices=PRECISIONS, help="default: float64")
        add("--seed", type=int, metavar="N", help="replaces the config's seed")
    for command, name, kind, meaning in (
        (run, "chains", _count_or_auto, "number of chains, or auto"),
        (run, "draws", _count_or_auto, "draws kept from each chain, or auto"),
        (compare, "budget", int, "what one replicate may spend"),
        (compare, "replicates", int, "repeats of each strategy"),
    ):
        command.add_argument(f"--{name}", type=kind, metavar="N", help=meaning)
    compare.add_argument("--cost", choices=UNITS, help="what the budget counts")
    for command in (run, compare, summary):
        command.add_argument("--traceback", action="store_true", help="show an error's traceback")
    return parser


def _count_or_auto(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto; got {text!r}") from None
