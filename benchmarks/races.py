"""Workloads on which jaxrank races a peer. Objectives are recomputed here, in NumPy."""

from functools import partial

import jax
import numpy as np
from harness import (
    Entry,
    Race,
    censored,
    clock,
    diabetes,
    make_batch,
    make_data,
    rank_loss,
    require,
    run_r,
)
from structured import STRUCTURED

import jaxrank
from jaxrank.losses import LAD, Gehan, Huber, LeastSquares, Quantile, Rank
from jaxrank.penalties import L1, MCP, SCAD, ElasticNet, Fused, GroupLasso
from jaxrank.simulation import Design, StudentT, metrics, run_study
from jaxrank.solvers import LLA

GROUP = 5  # columns


def on_all_devices(function):
    mesh, split = jax.sharding.Mesh(jax.devices(), "batch"), jax.P("batch")
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split))


def against_pairs(X, y, path, chosen, fits):
    """quantreg at the chosen lams, its time scaled up to this many fits."""
    lams = path.lams[chosen]
    seconds, coefs = run_r("pairs", X, y, lams)
    objectives = [
        [rank_loss(y - X @ b) + lam * np.abs(b).sum() for lam, b in zip(lams, side, strict=True)]
        for side in (path.coef[chosen], coefs.reshape(len(lams), -1))
    ]
    return seconds / len(lams) * fits, *objectives


def rank_path(data, ratio=0.01, chosen=slice(None)):
    X, y = data()
    path, *times = clock(lambda: jaxrank.fit_path(X, y, Rank(), L1(), min_ratio=ratio))
    return Race(*times, path.converged.all(), partial(against_pairs, X, y, path, chosen, 50))


def rank_paths():
    Xs, ys = make_batch(500, 100, 8)
    batch = on_all_devices(lambda X, y: jaxrank.fit_path(X, y, Rank(), L1(), min_ratio=0.01))
    paths, *times = clock(lambda: batch(Xs, ys))

    def peer():
        members = [jax.tree.map(lambda leaf, k=k: leaf[k], paths) for k in range(3)]
        runs = [against_pairs(Xs[k], ys[k], members[k], slice(None), 25_000) for k in range(3)]
        seconds, ours, theirs = zip(*runs, strict=True)
        return np.mean(seconds), np.ravel(ours), np.ravel(theirs)

    return Race(*times, paths.converged.all(), peer)


def tall(loss, rival="pfn"):
    X, y = make_data(100_000, 20)
    fit, *times = clock(lambda: jaxrank.fit(X, y, loss))
    value = rank_loss if isinstance(loss, Rank) else lambda residuals: np.abs(residuals).mean()

    def peer():
        seconds, coef = run_r(rival, X, y)
        return seconds, [value(y - fit.predict(X))], [value(y - X @ coef[:-1] - coef[-1])]

    return Race(*times, fit.converged, peer)


def tall_elastic_net(lam=0.01, tau=0.8):
    """With no intercept, as ReHLine would penalise it."""
    X, y = make_data(100_000, 20)
    pieces = Quantile(tau), ElasticNet(lam)
    fit, *times = clock(lambda: jaxrank.fit(X, y, *pieces, fit_intercept=False))

    def value(coef):
        residuals = y - X @ coef
        penalty = lam * np.sum(np.abs(coef) / 2 + coef**2 / 4)
        return np.mean(residuals * (tau - (residuals < 0))) + penalty

    def peer():
        require("rehline")
        from rehline import plqERM_ElasticNet

        model = plqERM_ElasticNet({"name": "QR", "qt": tau}, C=1 / (lam * len(y)), l1_ratio=0.5)
        coef, _, seconds = clock(lambda: model.fit(X, y).coef_.copy())
        return seconds, [value(fit.coef)], [value(coef)]

    return Race(*times, fit.converged, peer)


def wide_path(loss, penalty, objective, rival, ratio=0.05):
    X, y = make_data(500, 2000)
    X = (X - X.mean(axis=0)) / X.std(axis=0)  # as ncvreg would make it anyway
    path, *times = clock(lambda: jaxrank.fit_path(X, y, loss, penalty, min_ratio=ratio))

    def peer():
        seconds, theirs = rival(X, y, path.lams)
        return seconds, *(
            [
                objective(y - X @ b[:-1] - b[-1], np.abs(b[:-1]), lam)
                for lam, b in zip(path.lams, side, strict=True)
            ]
            for side in (np.column_stack([path.coef, path.intercept]), theirs.reshape(50, -1))
        )

    return Race(*times, path.converged.all(), peer)


def skglm_path(datafit, penalty, X, y, lams):
    """skglm's default solver and tolerance, warm-started along the grid."""
    require("skglm")
    from skglm import datafits, penalties, solvers

    columns = X if hasattr(X, "tocsr") else np.asfortranarray(X)
    solver = solvers.AndersonCD(fit_intercept=True)
    run = lambda: solver.path(columns, y, datafit(datafits), penalty(penalties), lams)[1].T
    coefs, _, seconds = clock(run)
    return seconds, coefs


def adelie_path(size, X, y, lams):
    """adelie's default tolerance, on groups of this many neighbouring columns."""
    require("adelie")
    import adelie

    columns, groups = np.asfortranarray(X), np.arange(0, X.shape[1], size)

    def run():
        glm, options = adelie.glm.gaussian(y), {"early_exit": False, "progress_bar": False}
        found = adelie.grpnet(columns, glm, groups=groups, lmda_path=lams, **options)
        return np.column_stack([found.betas.toarray(), found.intercepts])

    coefs, _, seconds = clock(run)
    return seconds, coefs


def squares_groups(residuals, sizes, lam):
    norms = np.linalg.norm(sizes.reshape(-1, GROUP), axis=1)
    return np.mean(residuals**2) / 2 + lam * GROUP**0.5 * norms.sum()


def squares_mcp(residuals, sizes, lam):
    sizes = np.minimum(sizes, 3 * lam)
    return np.mean(residuals**2) / 2 + np.sum(lam * sizes - sizes**2 / 6)


def squares_scad(residuals, sizes, lam):
    bent = np.clip(sizes, lam, 3.7 * lam) - lam
    return np.mean(residuals**2) / 2 + np.sum(lam * np.minimum(sizes, 3.7 * lam) - bent**2 / 5.4)


def median_lasso(residuals, sizes, lam):
    return np.abs(residuals).mean() + lam * sizes.sum()


def squares_lasso(residuals, sizes, lam):
    return np.mean(residuals**2) / 2 + lam * sizes.sum()


def huber_lasso(residuals, sizes, lam):
    clipped = np.clip(residuals, -1.345, 1.345)
    return np.mean(clipped * (residuals - clipped / 2)) + lam * sizes.sum()


def many_lad():
    Xs, ys = make_batch(5000, 90, 3)
    batch = on_all_devices(lambda X, y: jaxrank.fit(X, y, LAD()))
    fits, *times = clock(lambda: batch(Xs, ys))
    value = lambda coef, level: np.abs(
        ys - np.einsum("knp,kp->kn", Xs, coef) - level[:, None]
    ).mean(1)

    def peer():
        seconds, coefs = run_r("br", Xs, ys, extra=[90])
        coefs = coefs.reshape(-1, 4)
        return seconds, value(fits.coef, fits.intercept), value(coefs[:, :3], coefs[:, 3])

    return Race(*times, fits.converged.all(), peer)


def gehan_path():
    X, y, event = censored(150, 1000)
    path, *times = clock(lambda: jaxrank.fit_path(X, y, Gehan(event), L1(), min_ratio=0.1))

    def objective(lam, coef):
        residuals = y - X @ coef
        above = np.maximum(residuals[None, :] - residuals[event, None], 0)
        return above.sum() / len(y) ** 2 + lam * np.abs(coef).sum()

    def peer():
        seconds, coefs = run_r("penAFT", X, y, path.lams, event)
        return seconds, *(
            list(map(objective, path.lams, side)) for side in (path.coef, coefs.reshape(50, -1))
        )

    return Race(*times, path.converged.all(), peer)


def denoising():
    X, lams = np.eye(400), (1e-4, 2e-3)
    y = np.repeat([0, 2, 0, 3, 1, 0, 2, 0], 50) + np.random.default_rng(0).standard_t(3, 400)
    fit, *times = clock(lambda: jaxrank.fit(X, y, Rank(), L1(lams[0]) + Fused(lams[1])))
    value = lambda b: (
        rank_loss(y - b) + lams[0] * np.abs(b).sum() + lams[1] * np.abs(np.diff(b)).sum()
    )

    def peer():
        seconds, coef = run_r("fused", X, y, lams)
        return seconds, [value(fit.coef)], [value(coef)]

    return Race(*times, fit.converged, peer)


STUDY_DESIGN = Design(100, errors=StudentT(3), test_rows=0)
ONE_STEP = LLA(steps=1, start="unpenalised")


def rank_scad(X, y):
    return jaxrank.select(
        jaxrank.fit_path(X, y, Rank(), SCAD(), solver=ONE_STEP), X, y, "bic", winsorise=False
    )


def study():
    run = lambda: run_study(STUDY_DESIGN, [rank_scad], [metrics.mse], 500, progress=False).status
    status, *times = clock(run)

    def peer():
        seconds, ours, theirs = [], [], []
        for index in range(3):
            X, y = map(np.asarray, STUDY_DESIGN(jax.random.fold_in(jax.random.key(0), index))[:2])
            path = jax.device_get(jaxrank.fit_path(X, y, Rank(), SCAD(), solver=ONE_STEP))
            start, lams = np.abs(jaxrank.fit(X, y, Rank()).coef), path.lams[:, None]
            slopes = np.clip((3.7 * lams - start) / 2.7, 0, lams)
            took, coefs = run_r("weighted", X, y, np.vstack([np.zeros(8), slopes]))
            seconds.append(took)
            for values, side in ((ours, path.coef), (theirs, coefs.reshape(51, 8)[1:])):
                values += [
                    rank_loss(y - X @ b) + l1 @ np.abs(b)
                    for l1, b in zip(slopes, side, strict=True)
                ]
        return 500 * np.mean(seconds), ours, theirs

    return Race(*times, not status.any(), peer)


FEW = [4, 14, 24, 34, 44]
SKGLM_MCP = partial(skglm_path, lambda d: d.Quadratic(), lambda p: p.MCPenalty(1.0, 3.0))
SKGLM_HUBER = partial(skglm_path, lambda d: d.Huber(1.345), lambda p: p.L1(1.0))


def pairs(title, n, p, *options):
    return Entry(
        f"Rank lasso path, {title}",
        "quantreg",
        partial(rank_path, partial(make_data, n, p), *options),
    )


def wide(title, peer, *given, rival=None, **options):
    run = partial(wide_path, *given, rival or partial(run_r, peer), **options)
    return Entry(f"{title} path, 500 x 2,000", peer, run, exact_peer=False)


RACES = {
    "small": pairs("100 x 8", 100, 8),
    "batch": Entry("500 rank lasso paths, 100 x 8", "quantreg", rank_paths),
    "diabetes": Entry(
        "Rank lasso path, diabetes", "quantreg", partial(rank_path, diabetes, chosen=FEW)
    ),
    "medium": pairs("1,000 x 20", 1000, 20, 0.01, FEW),
    "wide": pairs("100 x 400", 100, 400, 0.1, FEW),
    "fused": Entry("Fused rank denoising, 400 points", "quantreg", denoising),
    "study": Entry("Study of 500 Rank-SCAD paths with BIC", "quantreg", study),
    "gehan": Entry("Gehan lasso path, 150 x 1,000", "penAFT", gehan_path, False),
    "tall-rank": Entry("Rank fit, 100,000 x 20", "rq.fit.pfn (LAD)", partial(tall, Rank()), False),
    "tall-lad": Entry("LAD fit, 100,000 x 20", "rq.fit.pfn", partial(tall, LAD())),
    "conquer": Entry("LAD fit, 100,000 x 20", "conquer", partial(tall, LAD(), "conquer"), False),
    "rehline": Entry("Quantile elastic net, 100,000 x 20", "ReHLine", tall_elastic_net, False),
    "many-lad": Entry("5,000 LAD fits, 90 x 3", "rq.fit.br", many_lad),
    "median": wide("Median lasso", "hqreg", LAD(), L1(), median_lasso, ratio=0.15),
    "hdqr": wide("Median lasso", "hdqr", LAD(), L1(), median_lasso, ratio=0.15),
    "huber": wide("Huber lasso", "skglm", Huber(1.345), L1(), huber_lasso, rival=SKGLM_HUBER),
    "hqreg": wide(
        "Huber lasso",
        "hqreg",
        Huber(1.345),
        L1(),
        huber_lasso,
        rival=partial(run_r, "hqreg", extra=[1.345]),
    ),
    "lasso": wide("LS lasso", "glmnet", LeastSquares(), L1(), squares_lasso),
    "adelie": wide(
        "LS lasso", "adelie", LeastSquares(), L1(), squares_lasso, rival=partial(adelie_path, 1)
    ),
    "groups": wide(
        "LS group lasso",
        "adelie",
        LeastSquares(),
        GroupLasso(groups=np.arange(2000) // GROUP),
        squares_groups,
        rival=partial(adelie_path, GROUP),
    ),
    "mcp": wide("LS MCP", "skglm", LeastSquares(), MCP(), squares_mcp, rival=SKGLM_MCP),
    "scad": wide("LS SCAD", "ncvreg", LeastSquares(), SCAD(), squares_scad),
} | STRUCTURED
