"""Checkpoints that every later release must open and continue.

``python -m tests.checkpoint.fixture`` writes them again. Once a format has been released, keep its
folder as it is, and raise ``FORMAT`` to get a new one.
"""

import shutil
from pathlib import Path

import numpy as np

import jmcmc
from jmcmc.checkpoint.codec import FORMAT
from tests.sampler.runs import TUNED, crash

STORED = Path(__file__).parent / "stored"
ARGUMENTS = TUNED | {"draws": 200}
STAGES = {
    "tuning": lambda sampler: (
        sampler.schedules[0].tuner.state.stage == "learn" and sampler.batch.steps[0] % 5 == 4
    ),
    "sampling": lambda sampler: sampler.kept.count > 8,
}


def regenerate():
    root = STORED / f"format-{FORMAT}"
    shutil.rmtree(root, ignore_errors=True)
    for name, when in STAGES.items():
        crash(ARGUMENTS, root / name, when, steps=2)
    np.save(root / "x.npy", jmcmc.open_draws(root / "sampling").posterior["x"].values)
    for lock in root.rglob("lock"):
        lock.unlink()


if __name__ == "__main__":
    regenerate()
