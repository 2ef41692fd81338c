"""The default sampler against reference draws: `python -m benchmarks.accuracy [SEEDS] [ROOT]`.

A run matches when every mean is within 0.06 reference sds, and every sd within 6%.
"""

import sys
import warnings

import numpy as np

import jmcmc
from benchmarks import posteriors
from benchmarks.timing import machine, table


def runs(posterior, seeds, precision):
    model = {"data": posterior.data, "constraints": posterior.constraints}
    for seed in range(seeds):
        run = jmcmc.sample(
            posterior.logdensity, posterior.init, **model, seed=seed, precision=precision
        )
        yield run, posteriors.matches(posterior, run.draws)


def row(posterior, seeds):
    wide = list(runs(posterior, seeds, None))
    narrow = list(runs(posterior, max(seeds // 10, 1), "float32"))
    return [
        posterior.name,
        f"{sum(matched for _, matched in wide)} of {len(wide)}",
        sum(run.converged and not matched for run, matched in wide),
        sum(bool(run.warnings) for run, _ in wide),
        int(np.median([run.burn_in for run, _ in wide])),
        f"{sum(matched for _, matched in narrow)} of {len(narrow)}",
        sum(not (matched or run.warnings) for run, matched in narrow),
    ]


def main(seeds="20", root=None):
    warnings.simplefilter("ignore")
    header = ["Posterior", "matched", "missed yet converged", "warned", "median burn-in"]
    rows = [row(posteriors.load(name, root), int(seeds)) for name in posteriors.WITH_REFERENCE]
    print(
        machine(), table([*header, "float32 matched", "float32 missed silently"], rows), sep="\n\n"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
