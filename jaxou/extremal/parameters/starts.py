"""The random starts of a search."""

import numpy as np

from jaxou.base.status import Status
from jaxou.extremal.batches import put, take
from jaxou.extremal.parameters.position import Sample
from jaxou.extremal.parameters.region import FeasibleSet


def draw_starts(region: FeasibleSet, count: int, seed: int) -> Sample:
    """Points about the start, for each problem. An invalid one is drawn again, nearer to it.

    Even the first is a little off the start, where every gradient may vanish by symmetry.
    """
    rng, (problems, n) = np.random.default_rng(seed), region.start.shape
    boxed = region.upper - region.lower < 20
    reach = np.where(boxed, np.inf, 2 + region.extent)
    lower = np.maximum(region.lower, region.start - reach) - region.start
    upper = np.minimum(region.upper, region.start + reach) - region.start
    problem, draw = np.divmod(np.arange(problems * count), count)
    share = np.where(draw == 0, 1e-3, 0.5 ** ((draw - 1) % 3))[:, None]
    at = region.sample(problem, region.start[problem])
    shrink = np.where(at.status == 0, 0.5, 0.95)[:, None]
    rows = np.arange(len(problem))
    for _ in range(30):
        i, random = problem[rows], rng.random((count, n))[draw[rows]]
        offset = lower[i] + (upper[i] - lower[i]) * random
        trial = region.sample(i, region.start[i] + share[rows] * offset)
        put(at, rows[trial.status == 0], take(trial, trial.status == 0))
        if not (rows := rows[trial.status != 0]).size:
            break
        share *= shrink
    if (at.status != 0).reshape(problems, count).all(axis=1).any():
        region.quantities.explain_start(Status(int(at.status.max())))
    return at
