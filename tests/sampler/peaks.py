"""Prints the peak memory of this process after some large runs."""

import json
import re
from pathlib import Path

import jmcmc
from jmcmc.model.arrays import bytes_of
from tests.sampler.runs import WALK, sample


def peak():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


if __name__ == "__main__":
    wide = WALK | {"chains": 2048}
    sample(wide, draws=1024, min_ess=1)
    before, run = peak(), sample(wide, draws=10_000, min_ess=2.9e6)
    draws = bytes_of((run.draws, run.stats))
    found = {"first draws": 2048 * 10_000 * 32, "draws": draws, "growth": peak() - before}
    del run
    banana = jmcmc.targets.banana()
    million = {"chains": 10**6, "draws": 1, "burn_in": 3}
    sample(WALK | million, logdensity=banana.logdensity, init=banana.start)
    print(json.dumps(found | {"million chains": peak()}))
