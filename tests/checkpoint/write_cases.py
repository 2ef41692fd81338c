"""``python -m tests.checkpoint.write_cases FOLDER [CASE ...]`` stores each case with this jmcmc.

An archive holds a checkpoint for each stage, a saved run, and the arrays that those must give.
Write a new folder for a new format, and never write a released one again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import jmcmc
from tests.checkpoint import cases
from tests.sampler.runs import crash, sample

FINISHED_DRAWS = 6


def stages(case=None):
    """When to stop. A checkpoint is of the round before, so each lies inside a window."""

    def inside(sampler):
        return sampler.batch.steps[0] - sampler.schedules[0].state.step >= 4

    when = {
        "exploring": lambda sampler: sampler.schedules[0].state.step > 0 and inside(sampler),
        "tuning": lambda sampler: (
            sampler.schedules[0].tuner.state.stage == "learn" and inside(sampler)
        ),
        "judging": lambda sampler: not sampler.schedules[0].tuner.is_tuning and inside(sampler),
        "sampling": lambda sampler: sampler.kept.count > 8,
    }
    return {name: when[name] for name in ("judging", "sampling")} if case == "custom" else when


def arrays_of(stored):
    """Every array of an ArviZ object, by group and name."""
    groups = stored.children if hasattr(stored, "children") else stored.groups()
    return {
        f"{group}/{name}": variable.values
        for group in groups
        for name, variable in stored[group].data_vars.items()
    }


def write(case, root):
    arguments, expected = cases.arguments(case), {}
    for stage, when in stages(case).items():
        crash(arguments, root / stage, when, steps=2)
    run = sample(arguments, draws=FINISHED_DRAWS, checkpoint=root / "finished")
    if run.draws is not None:
        (run.predict() if case in cases.PREDICTING else run).save(root / "saved.nc")
        for name in (*stages(case), "finished", "saved.nc"):
            opened = arrays_of(jmcmc.open_draws(root / name))
            expected |= {f"{name}/{key}": array for key, array in opened.items()}
    np.savez(root / "expected.npz", summary=run.summary()[["mean", "sd"]].to_numpy(), **expected)
    for lock in root.rglob("lock"):
        lock.unlink()


def main(folder, *names):
    for case in names or cases.SECOND_CASES:
        with tempfile.TemporaryDirectory() as scratch:
            write(case, Path(scratch))
            shutil.make_archive(str(Path(folder) / case), "xztar", scratch)


if __name__ == "__main__":
    main(*sys.argv[1:])
