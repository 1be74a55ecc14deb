"""How often 95% intervals for a slope cover it, on the designs that break the plain formula.

Usage: python benchmarks/intervals.py [REPLICATES]
"""

import sys
from functools import partial
from statistics import NormalDist

import jax
import numpy as np
from harness import markdown

import jaxrank
from jaxrank.losses import LAD, Huber, LeastSquares, Quantile, Rank

N, CLUSTERS, TAU = 500, 50, 0.9
LOSSES = {
    "Rank": Rank(),
    "LAD": LAD(),
    "Huber": Huber(),
    "Least squares": LeastSquares(),
    f"Quantile {TAU}": Quantile(TAU),
}
GROUPS = np.arange(N) % CLUSTERS


def spread(rng):
    x = rng.lognormal(0, 0.7, N)
    return x, 1 + x * (1 + rng.normal(size=N)), np.ones(N)


def clusters(rng):
    x, errors = rng.normal(size=(2, CLUSTERS))[:, GROUPS] + [[0.5], [1]] * rng.normal(size=(2, N))
    return x, x + errors, np.ones(N)


def survey(rng):
    return *clean(rng)[:2], np.ceil(rng.lognormal(6, 0.7, N))


def clean(rng):
    x = rng.normal(size=N)
    return x, x + rng.normal(size=N), np.ones(N)


def rounded(rng):
    x = 0.73 * rng.integers(0, 2, N)
    return x, np.round(2 * (x + 2.5 * rng.normal(size=N))) / 2, np.ones(N)


DESIGNS = {
    "Spread grows with x": (spread, None),
    f"{CLUSTERS} clusters": (clusters, GROUPS),
    "Survey weights": (survey, None),
    "Clean": (clean, None),
    "y rounded to halves": (rounded, None),
}


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def fit(loss, X, y, weights):
    return jaxrank.fit(X, y, loss, sample_weight=weights, weight_kind="relative")


@partial(jax.jit, static_argnames="cov_type")
def intervals(fits, Xs, ys, cov_type, groups=None):
    one = partial(jaxrank.confidence_intervals, cov_type=cov_type, groups=groups)
    return jax.vmap(one)(fits, Xs, ys)[:, 0]


def cell(loss, design, groups, replicates):
    draws = (design(np.random.default_rng(seed)) for seed in range(replicates))
    xs, ys, weights = map(np.stack, zip(*draws, strict=True))
    shifted = design is spread and isinstance(loss, Quantile)
    truth = 1 + shifted * NormalDist().inv_cdf(TAU)
    given = fit(loss, xs[..., None], ys, weights), xs[..., None], ys
    shares = []
    for options in ("robust", groups), ("iid",):
        low, high = intervals(*given, *options).T
        shares.append(np.sum((low <= truth) & (truth <= high)) / np.isfinite(low).sum())
    refused = np.isnan(low).mean()
    return "{:.1%} ({:.0%})".format(*shares) + (
        f", {refused:.0%} refused" if refused > 0.005 else ""
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
    rows = [
        [name, *(cell(loss, *design, replicates) for design in DESIGNS.values())]
        for name, loss in LOSSES.items()
    ]
    print(f"Coverage of robust intervals (and of iid ones), over {replicates:,} replicates\n")
    print(markdown(["Loss", *DESIGNS], rows))
