"""A run leaves the rest of the user's process as it was."""

import multiprocessing
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jmcmc.runners.blas import one_blas_thread
from tests.sampler.runs import WALK, sample


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


def test_runs_that_overlap_leave_blas_as_it_was():
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), one_blas_thread(10**6), one_blas_thread(10**6)
        # As in two threads, the first to begin is the first to end.
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in blas_threads()
        second.__exit__(None, None, None)
        assert blas_threads() == before


def refused_in_a_fork():
    with pytest.raises(RuntimeError, match="spawn"):
        sample(WALK)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely enough to try")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    sample(WALK)
    worker = multiprocessing.get_context("fork").Process(target=refused_in_a_fork)
    worker.start()
    worker.join(60)
    worker.kill()
    assert worker.exitcode == 0
