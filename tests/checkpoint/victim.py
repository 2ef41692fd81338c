"""A run that saves as often as it can and reports each step, until it is killed."""

import math
import sys
import time

import jmcmc
from jmcmc.job import keeper
from jmcmc.job.job import Job
from tests.job.runs import WALK, sample

ARGUMENTS = WALK | {"kernel": jmcmc.RandomWalk(), "burn_in": "auto", "draws": 100, "thin": 2}

if __name__ == "__main__":
    keeper.SECONDS_BETWEEN_SAVES, keeper._MOST_SHARE = 0, math.inf
    advance = Job.advance

    def slowly(job):
        job.ensemble.round_steps = 3
        advance(job)
        print(job.ensemble.step, flush=True)

    Job.advance = slowly
    sample(ARGUMENTS, save_burn_in=True, checkpoint=sys.argv[1])
    time.sleep(600)
