"""The learner of a gradient kernel whose settings are all given."""

from typing import Any

from jmcmc.adaptation.funnels.learner import NonCentringLearner
from jmcmc.adaptation.learner import MetricMemory, Stage


class RescueLearner(NonCentringLearner):
    """If the given settings cannot move chains from their starts, it tunes others to bring them to
    the bulk, and then forgets them."""

    tunes = False
    rescues = True

    def entering(self, memory: MetricMemory, before: Stage, stage: Stage) -> Any:
        return None if stage == "frozen" else super().entering(memory, before, stage)
