"""A run that saves as often as it can and reports each step, until it is killed."""

import math
import sys
import time

import jmcmc
from jmcmc.sampler import checkpointer
from jmcmc.sampler.sampler import Sampler
from tests.sampler.runs import WALK, sample

ARGUMENTS = WALK | {"kernel": jmcmc.RandomWalk(), "burn_in": "auto", "draws": 100, "thin": 2}

if __name__ == "__main__":
    checkpointer.SECONDS_BETWEEN_SAVES, checkpointer._MOST_SHARE = 0, math.inf
    advance = Sampler.advance

    def slowly(sampler):
        sampler.batch.round_steps = 3
        advance(sampler)
        print(sampler.batch.steps[0], flush=True)

    Sampler.advance = slowly
    sample(ARGUMENTS, save_burn_in=True, checkpoint=sys.argv[1])
    time.sleep(600)
