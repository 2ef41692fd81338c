"""The three commands: from a config to a call of the library, and on to files."""

import inspect
from argparse import Namespace
from functools import partial
from typing import Any

import jmcmc
from jmcmc.checkpoint.folder import AFRESH
from jmcmc.cli.choices import read_choice
from jmcmc.cli.config import Section, read_config
from jmcmc.cli.console import Console, reworded
from jmcmc.cli.folder import OutputFolder
from jmcmc.cli.label_output import Labels, read_labels
from jmcmc.cli.problem import SECTIONS, read_prediction, read_problem
from jmcmc.cli.settings import load_in, use_compile_cache
from jmcmc.cli.text import require_file
from jmcmc.cli.user_code import UserCode
from jmcmc.comparison import result as comparison
from jmcmc.comparison.strategy import Strategy
from jmcmc.errors import suggest, whole_number
from jmcmc.results import run_report
from jmcmc.results.record import learned_notes, shape_of
from jmcmc.results.report import write_csv, write_report
from jmcmc.results.summary import summarise_file
from jmcmc.rules.rule import Rule
from jmcmc.tracing.precision import PRECISIONS

INTERRUPTED = 130  # what a shell reports for Ctrl-C
_TABLE_KEYS = {
    "run": (
        *("chains", "draws", "burn_in", "thin", "seed", "jitter", "keep", "save_burn_in"),
        *("min_ess", "progress", "precision"),
    ),
    "compare": (
        *("budget", "cost", "replicates", "seed", "jitter", "truth", "f", "progress"),
        "precision",
    ),
}
_RESUME = "Call it again, without --overwrite, to resume it."
_SWITCHES = ("save_burn_in", "progress")


def run(options: Namespace, code: UserCode, console: Console) -> int:
    """``jmcmc run``."""
    config, table = _prepare(options, "run")
    arguments = read_problem(config, code) | table.values
    labels = _labels(config, code, arguments, console)
    predicted = read_prediction(config.table("model"), code, arguments)
    if arguments.get("keep") == "summary" and config.table("model").values.get("predict"):
        raise config.error('keep = "summary" keeps no draws to predict from. Drop it, or predict.')
    arguments |= labels.arguments()
    if "burn_in" in arguments:
        arguments["burn_in"] = read_choice(code, {Rule}, table, "burn_in", arguments["burn_in"])
    default_draws = inspect.signature(jmcmc.sample).parameters["draws"].default
    draws = arguments.get("draws", default_draws)
    # With "auto", any finished result has enough draws. sample refuses other words.
    is_auto = isinstance(draws, str)
    draws = 1 if is_auto else whole_number("draws", draws, 1)

    folder = OutputFolder(options.out, "run")
    with folder.claim(options.overwrite, draws):
        result = _sample(arguments, folder)
        if not result.complete and shape_of(result)[1] == 0:
            console.say(f"The run was interrupted before its first draw. {_RESUME}")
            return INTERRUPTED
        if result.draws is not None:
            folder.write("posterior.nc", partial(labels.save, predicted(result)))
        summary = result.summary()
        contents = run_report.report_contents(result, summary)
        facts = {"config": config.path.name}
        warnings = [*_notices(code), *result.warnings]
        _write_tables(folder, "summary", summary, contents, warnings, facts, labels)
        if result.complete:
            folder.note_finished(shape_of(result)[1] if is_auto else draws)
    for warning in warnings:
        console.warn(warning)
    console.table(summary)
    if sizing := result.settings.get("sizing"):
        console.say(f"\nIt chose {sizing}.")
    for note in learned_notes(result).values():
        console.say(f"\n{note}")
    console.say(f"\nSeed {result.seed}, burn-in {result.burn_in:,}. Results are in {folder.path}")
    if not result.complete:
        console.say(f"The run was interrupted. {_RESUME}")
    return 0 if result.complete else INTERRUPTED


def compare(options: Namespace, code: UserCode, console: Console) -> int:
    """``jmcmc compare``."""
    config, table = _prepare(options, "compare")
    named = config.table("strategies")
    if "strategies" in config.values and not named.values:
        raise config.error(
            '[strategies] is empty. Remove it, or add [strategies.long] with name = "single_chain".'
        )
    read_strategy = partial(read_choice, code, {Strategy}, named)
    strategies = {name: read_strategy(name, value) for name, value in named.values.items()}
    arguments = read_problem(config, code, recorded=False) | table.values
    labels = _labels(config, code, arguments, console)
    arguments["f"] = _quantity(table, code, arguments["init"])
    if "truth" in arguments:
        arguments["truth"] = table.arrays("truth", arguments["truth"])

    folder = OutputFolder(options.out, "compare")
    with folder.claim(options.overwrite):
        result = jmcmc.compare(**arguments, strategies=strategies or None)
        facts = {"config": config.path.name}
        facts |= {key: value for key, value in table.values.items() if key != "budget"}
        contents = comparison.report_contents(result)
        warnings = [*_notices(code), *result.warnings]
        _write_tables(folder, "comparison", result.table, contents, warnings, facts, labels)
    for warning in warnings:
        console.warn(warning)
    console.say(f"{result}\n\nResults are in {folder.path}")
    return INTERRUPTED if comparison.is_interrupted(result) else 0


def summary(options: Namespace, _: UserCode, console: Console) -> int:
    """``jmcmc summary``."""
    require_file(options.file)
    console.table(summarise_file(options.file), shorten=False)
    return 0


def _prepare(options: Namespace, command: str) -> tuple[Section, Section]:
    """Read the config, lay the flags over the command's table, and set JAX up."""
    config = read_config(options.config)
    config.allow([*SECTIONS, *_TABLE_KEYS, "strategies"])
    table = config.table(command)
    table.allow(_TABLE_KEYS[command])
    for key in _TABLE_KEYS[command]:
        value = table.values.get(key)
        if getattr(options, key, None) is not None:
            table.values[key] = getattr(options, key)
        elif key in _SWITCHES and not isinstance(value, bool | None):
            raise table.error(f"{key} must be true or false, without quotes; got {value!r}.")
        elif key in ("chains", "draws", "burn_in", "budget") and _is_whole_float(value):
            table.values[key] = int(table.values[key])  # TOML reads 1e5 as a float
    precision = table.values.get("precision")
    if precision not in (None, *PRECISIONS):
        raise table.error(f"unknown precision {precision!r}. {suggest(precision, PRECISIONS)}")
    use_compile_cache()
    load_in(precision)
    return config, table


def _labels(config: Section, code: UserCode, arguments: dict[str, Any], console: Console) -> Labels:
    labels = read_labels(config.table("model"), code.data, arguments)
    for line in labels.lines():
        console.say(line)
    return labels


def _notices(code: UserCode) -> list[str]:
    return code.data.notices if code.data else []


def _is_whole_float(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer()


def _sample(arguments: dict[str, Any], folder: OutputFolder) -> Any:
    resuming = folder.has_checkpoint()
    try:
        return jmcmc.sample(**arguments, checkpoint=folder.checkpoint)
    except ValueError as error:
        if resuming and "checkpoint" in str(error):
            fault = str(error).removesuffix(AFRESH).strip()
            raise ValueError(f"{fault} To start afresh, pass --overwrite.") from error
        raise


def _quantity(table: Section, code: UserCode, init: Any) -> Any:
    """The function whose mean is estimated: a user's, one parameter, or the position itself."""
    name = table.values.get("f")
    if name is None:
        return None
    if not isinstance(name, str) or ":" in name or not isinstance(init, dict):
        return code.function(table, "f", name)
    if name not in init:
        raise table.error(f"f names no parameter: {name!r}. {suggest(name, init)}")
    return lambda position: position[name]


def _write_tables(
    folder: OutputFolder,
    name: str,
    table: Any,
    contents: dict[str, Any],
    warnings: list[str],
    facts: dict[str, Any],
    labels: Labels,
) -> None:
    folder.write(f"{name}.csv", partial(write_csv, table))
    contents = contents | {
        "title": f"jmcmc: {facts['config']}",
        "warnings": [reworded(warning) for warning in warnings],
        "facts": contents["facts"] | facts,
        "tables": contents["tables"] | labels.tables(),
    }
    folder.write("report.html", partial(write_report, **contents))
