"""How often 95% intervals for a slope cover it.

Usage: python benchmarks/intervals.py [PART ...] [--replicates N] [--seed N] [--folder PATH]

`sandwich` takes the designs that break the plain formula, and the other parts the debiased
intervals. `--folder` holds eyedata.npz, with the `X` of the R package flare's eyedata.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from harness import make_data, markdown, require

import jaxrank
from jaxrank._inference import debias
from jaxrank.losses import LAD, Huber, LeastSquares, Quantile, Rank
from jaxrank.penalties import L1, SCAD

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


def sandwich(options):
    replicates = options.replicates or 1000
    with jax.enable_x64(True):
        rows = [
            [name, *(cell(loss, *design, replicates) for design in DESIGNS.values())]
            for name, loss in LOSSES.items()
        ]
    print(f"Coverage of robust intervals (and of iid ones), over {replicates:,} replicates\n")
    print(markdown(["Loss", *DESIGNS], rows))


STRONG, WEAK = {0: 3, 1: 1.5, 4: 2}, {8: 0.2, 9: 0.15, 14: 0.25}
ZERO = [2, 3, 5, 7, 13, 17]  # five lie next to an effect, where a bias would be largest
WATCHED = np.array([*STRONG, *WEAK, *ZERO])
ERRORS = {
    "normal": lambda rng, X: rng.normal(size=len(X)),
    "t(3)": lambda rng, X: rng.standard_t(3, len(X)),
    "contaminated": lambda rng, X: rng.normal(0, np.where(rng.random(len(X)) < 0.1, 10, 1)),
    "varying": lambda rng, X: rng.normal(0, 0.25 + np.abs(X[:, [0, 8]]).mean(axis=1)),
}
FITS = {
    "Rank, SCAD": (Rank(), SCAD),
    "Rank, lasso": (Rank(), L1),
    "LAD, lasso": (LAD(), L1),
    "Quantile 0.25, lasso": (Quantile(0.25), L1),
    "Huber, lasso": (Huber(1.345), L1),
    "Least squares, lasso": (LeastSquares(), L1),
}


class Case(NamedTuple):
    design: str
    errors: str
    fit: str = "Rank, SCAD"
    dense: bool = False  # whether every other slope but those of `ZERO` is 0.1


def draw_design(name, seed, options):
    if name != "eyedata":
        return make_data(*map(int, name.split(" x ")), seed)[0]
    X = np.load(Path(options.folder, "eyedata.npz"))["X"].astype(float)
    return np.random.default_rng(seed).permutation((X - X.mean(axis=0)) / X.std(axis=0), axis=1)


def replicates_of(case, options, per_design=1):
    """Each fit, its data and the true slopes. Lam is the universal threshold of the noise."""
    loss, penalty = FITS[case.fit]
    for k in range(options.replicates or 500):
        X = draw_design(case.design, [options.seed, 0, k // per_design], options)
        errors = ERRORS[case.errors](np.random.default_rng([options.seed, 1, k]), X)
        n, p = X.shape
        truth = np.full(p, 0.1 * case.dense)
        truth[WATCHED] = [*STRONG.values(), *WEAK.values(), *[0] * len(ZERO)]
        y, lam = X @ truth + errors, float(score_spread(loss, errors)) * (2 * np.log(p) / n) ** 0.5
        yield jaxrank.fit(X, y, loss, penalty(lam)), X, y, truth


@jax.jit
def score_spread(loss, errors):
    return loss.score(errors, None).std()


def coverage(cases, options):
    rows = []
    for case in cases:
        covered, widths = [], []
        for fitted, X, y, truth in replicates_of(case, options):
            low, high = jaxrank.debias(fitted, X, y, columns=WATCHED).intervals.T
            covered.append((low <= truth[WATCHED]) & (truth[WATCHED] <= high))  # a NaN is a miss
            widths.append(high - low)
        kinds = np.split(np.array(covered), np.cumsum([len(STRONG), len(WEAK)]), axis=1)
        design = case.design + ", dense" * case.dense
        shares = [f"{kind.mean():.1%}" for kind in kinds]
        rows.append([design, case.errors, case.fit, *shares, f"{np.nanmean(widths):.3f}"])
    print(markdown(["Design", "Errors", "Fit", "Strong", "Weak", "Zero", "Mean width"], rows))


def against_least_squares(design, options):
    cases = [Case(design, errors) for errors in ERRORS]
    cases += [Case(design, errors, "Least squares, lasso") for errors in ("normal", "t(3)")]
    coverage(cases, options)


def other_fits(options):
    coverage([Case("200 x 400", "t(3)", name) for name in list(FITS)[1:-1]], options)


def hard_designs(options):
    real = [Case("eyedata", "t(3)", dense=dense) for dense in (False, True)]
    coverage([*real * bool(options.folder), Case("200 x 400", "t(3)", dense=True)], options)


def holm(options):
    """Holm's method over all columns. Each design serves 50 replicates, which share its lassos."""
    solve, solved, rows = debias.nodewise_residuals, {}, []

    def solve_once(nodes, *others):
        key = nodes.design[0].tobytes(), nodes.free.tobytes()
        if key not in solved:
            solved[key] = solve(nodes, *others)
        return solved[key]

    for design in ["200 x 400"] + ["eyedata"] * bool(options.folder):
        wrong = []
        for fitted, X, y, truth in replicates_of(Case(design, "t(3)"), options, per_design=50):
            with mock.patch.object(debias, "nodewise_residuals", solve_once):
                p_values = jaxrank.debias(fitted, X, y).p_values
            order = np.argsort(p_values)
            rejected = np.cumprod(p_values[order] <= 0.05 / np.arange(len(order), 0, -1))
            wrong.append(np.any(rejected * (truth[order] == 0)))
        rows.append([design, f"{np.mean(wrong):.1%}"])
    print(markdown(["Design", "Family-wise error at 5%"], rows))


def peer(options):
    """hidimstat's desparsified lasso, from the same fit and at our nodewise lam."""
    require("hidimstat")
    from hidimstat import DesparsifiedLasso
    from sklearn.linear_model import Lasso, LassoCV

    rows = []
    for design in ("200 x 400",):
        fitted, X, y, _ = next(replicates_of(Case(design, "normal", list(FITS)[-1]), options))
        ours = jaxrank.debias(fitted, X, y, cov_type="iid")
        theirs = DesparsifiedLasso(
            LassoCV(alphas=[float(fitted.lam)]),
            model_x=Lasso(0.25 * np.sqrt(np.log(X.shape[1]) / len(X))),
            preconfigure_model_x_path=False,
            dof_ajdustement=True,
        )
        with warnings.catch_warnings(action="ignore"):
            theirs.fit(X - X.mean(axis=0), y - y.mean()).importance()
        apart = np.abs(theirs.importances_ - ours.coef) / ours.standard_errors
        widths = theirs.confidence_bound_max_ - theirs.confidence_bound_min_
        ratio = np.median(np.ptp(ours.intervals, axis=1) / widths)
        rows.append([design, *(f"{at:.2f}" for at in (np.median(apart), apart.max(), ratio))])
    header = "Design", "Median distance, in standard errors", "Largest", "Our width over theirs"
    print(markdown(header, rows))


PARTS = {
    "sandwich": sandwich,
    "wide": partial(against_least_squares, "200 x 400"),
    "fits": other_fits,
    "hard": hard_designs,
    "holm": holm,
    "peer": peer,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=2612)
    parser.add_argument("--folder")
    options = parser.parse_args()
    for part in options.parts:
        began = time.process_time()
        PARTS[part](options)
        print(f"\n({part}: {time.process_time() - began:.0f} s of CPU)\n", flush=True)
