"""From a window of all chains to new tuning values. A kernel names the learner that it needs."""
