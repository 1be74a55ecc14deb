"""The papers' designs. Rows are padded with zero weights, so each method compiles once."""

import time
from functools import partial
from itertools import product

import faraway.datasets.prostate
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxrank
from jaxrank import methods
from jaxrank.losses import LAD, LeastSquares, Rank
from jaxrank.penalties import L1, MCP, SCAD, Adaptive, Atan, Hard, Ridge
from jaxrank.simulation import (
    Cauchy,
    Design,
    Estimate,
    Laplace,
    Mixture,
    Normal,
    Sample,
    StudentT,
    metrics,
    run_study,
)
from jaxrank.solvers import LLA

SIGNAL, EVERY = np.array([3, 1.5, 0, 0, 2, 0, 0, 0]), np.ones(8)
METRICS = {
    "correct zeros": metrics.correct_zeros,
    "incorrect zeros": metrics.incorrect_zeros,
    "correct fit": metrics.correct_fit,
    "FPR": metrics.fpr,
    "FNR": metrics.fnr,
    "ME": metrics.model_error,
    "MSE": metrics.mse,
    "AMAD": metrics.amad,
    "RMSPE": metrics.rmspe,
}
ZEROS = ["correct zeros", "incorrect zeros"]
LASSOS = {
    "LASSO": methods.least_squares,
    "LAD-LASSO": methods.lad_lasso,
    "Rank-LASSO": methods.rank_lasso,
}
FULL_RANK = partial(methods.oracle, support=EVERY, loss=Rank())


class Lab:
    """Runs studies, and keeps each figure under (table, setting, method, metric)."""

    def __init__(self, replicates, images):
        self.replicates, self.images = replicates, images
        self.figures, self.counts, self.pictures = {}, {}, {}
        self.fits = self.unconverged = 0

    def run(self, design, rivals, replicates, extra=METRICS):
        results = run_study(design, rivals, extra, self.replicates or replicates, progress=False)
        self.fits += results.status.size
        self.unconverged += np.count_nonzero(results.status)
        self.last_count = len(results.status)
        return results

    def note(self, table, setting, method, metric, estimate):
        self.figures[table, setting, method, metric] = estimate
        self.counts[table] = self.last_count

    def means(self, table, setting, results, names, rivals=None):
        for method, name in product(rivals or results.methods, names):
            self.note(table, setting, method, name, results.mean(method, name))

    def save(self, table, figure, name):
        figure.savefig(self.images / name, dpi=90)
        self.pictures[table] = f"images/{name}"


def padded(n, **options):
    return Design(100, used_rows=n, **options)


def spread(values, robust):
    """The standard deviation, or the MAD over 0.6745, with a bootstrap standard error."""
    statistic = partial(stats.median_abs_deviation, scale="normal") if robust else np.std
    draws = np.random.default_rng(0).choice(values, (1000, len(values)))
    return Estimate(statistic(values), statistic(draws, axis=1).std())


def rank_lasso(lab):
    coef = np.pad([1.5, 2, 2.5], (0, 12))
    for (name, errors), n in product({"normal": Normal(), "Cauchy": Cauchy()}.items(), (75, 200)):
        options = {"correlation": 0, "errors": errors, "sigma": 0.1, "test_errors": Normal()}
        results = lab.run(Design(200, coef, used_rows=n, **options), LASSOS, 250)
        names = ["RMSPE", "correct fit", "FPR", "FNR"]
        lab.means("Rank-LASSO Table 1", f"{name}, n={n}", results, names)


def rank_scad(lab):
    rivals = {
        "LSE": partial(methods.oracle, support=EVERY, loss=LeastSquares()),
        **LASSOS,
        "Rank-SCAD": methods.rank_scad,
        "oracle": partial(methods.oracle, support=SIGNAL),
    }
    tables = [(1, Normal(), 0), (2, StudentT(3), 0), (3, StudentT(3), 0.2)]
    for (table, errors, outliers), sigma, n in product(tables, (1, 3**0.5), (30, 60)):
        results = lab.run(padded(n, errors=errors, sigma=sigma, y_outliers=outliers), rivals, 100)
        setting = f"n={n}, sigma={sigma:.3g}"
        lab.means(f"Rank-SCAD Table {table}", setting, results, [*ZEROS, "AMAD"])

    prostate = faraway.datasets.prostate.load().to_numpy()

    def split(key):
        rows = jax.random.permutation(key, prostate)
        train, test = jnp.pad(rows[:67], ((0, 33), (0, 0))), rows[67:]
        used = (jnp.arange(100) < 67).astype(float)
        return Sample(train[:, :8], train[:, 8], None, None, test[:, :8], test[:, 8], used)

    rivals = LASSOS | {
        "Rank-SCAD (CV)": partial(methods.rank_scad, criterion="cv"),
        "Rank-SCAD (BIC)": methods.rank_scad,
    }
    mape = lambda fit, sample: jnp.mean(jnp.abs(sample.y_test - fit.predict(sample.X_test)))
    results, table = lab.run(split, rivals, 100, {"MAPE": mape}), "Rank-SCAD Figure 1"
    for method in rivals:
        lab.note(table, "prostate", method, "median MAPE", results.median(method, "MAPE"))
        lab.note(table, "prostate", method, "SD of MAPE", spread(results[method, "MAPE"], False))
    figure = Figure((8, 3.5), layout="constrained")
    ax = figure.subplots()
    ax.boxplot(results.values[..., 0], tick_labels=list(rivals))
    ax.set_ylabel("mean absolute prediction error")
    lab.save(table, figure, "rank-scad-figure-1.png")


def wilcoxon_scad(lab):
    def weighted(support):
        def method(X, y, sample_weight):
            weights = jaxrank.leverage_weights(X, sample_weight=sample_weight)
            return methods.oracle(X, y, support, Rank(), sample_weight=weights * sample_weight)

        return method

    rivals = {
        "WW-SCAD (GR)": methods.weighted_wilcoxon_scad,
        "LS-SCAD": partial(methods.least_squares, penalty=SCAD()),
        "oracle (GR)": weighted(SIGNAL),
    }

    def tabulate(table, setting, design, rivals, full):
        results = lab.run(design, rivals | {"full": full}, 500)
        lab.means(table, setting, results, [*ZEROS, "correct fit"], rivals)
        for method in rivals:
            lab.note(
                table, setting, method, "MRME", results.median(method, "ME", relative_to="full")
            )

    laws = {
        "normal": Normal(),
        "t(3)": StudentT(3),
        "contaminated": Mixture(Normal(), Cauchy(), 0.1),
    }
    for name, errors in laws.items():
        tabulate("Wilcoxon SCAD Table 1", name, padded(100, errors=errors), rivals, FULL_RANK)
    design = padded(100, x_outliers=0.05, x_noise=[1, 1, 5**0.5, 1, 1, 1, 1, 1])
    plain = {"WW-SCAD (Wilcoxon)": partial(methods.weighted_wilcoxon_scad, leverage=np.ones(100))}
    tabulate("Wilcoxon SCAD Table 2", "outliers in x", design, rivals | plain, weighted(EVERY))


def rank_based(lab):
    penalties = {"scad": SCAD(), "hard": Hard(), "lasso": L1(), "alasso": Adaptive(L1())}

    def family(method, prefix, penalties):
        return {
            prefix + name: partial(method, penalty=p, criterion="gcv")
            for name, p in penalties.items()
        }

    ranks = family(methods.rank_based, "", penalties | {"en": L1() + Ridge()})
    squares = family(methods.least_squares, "LS ", penalties | {"en": L1() + Ridge()})
    hubers = family(methods.huber, "Huber ", penalties)
    chosen = ranks | {"oracle": partial(methods.oracle, support=SIGNAL, loss=Rank())}
    for n, sigma in [(50, 3), (50, 1), (65, 1)]:
        results = lab.run(padded(n, sigma=sigma), chosen | {"full": FULL_RANK}, 100)
        table, setting = "Rank-based Table 1", f"n={n}, sigma={sigma}"
        for method in chosen:
            lab.note(
                table, setting, method, "MRME", results.median(method, "ME", relative_to="full")
            )
        lab.means(table, setting, results, ZEROS, chosen)

    def first_error(fit, sample):
        """Zero for a dropped slope, as the paper's sandwich has it."""
        return jnp.where(fit.coef[0] == 0, 0, jaxrank.standard_errors(fit, sample.X, sample.y)[0])

    first_slope = {
        "slope": lambda fit, sample: fit.coef[0],
        "SEE": first_error,
    }
    laws = {"normal": Normal(), "t(5)": StudentT(5), "Laplace": Laplace(), "Cauchy": Cauchy()}
    for name, errors in laws.items():
        results = lab.run(padded(75, errors=errors), chosen, 100, first_slope)
        for method in chosen:
            lab.note(
                "Rank-based Table 2", name, method, "SD", spread(results[method, "slope"], True)
            )
            lab.note("Rank-based Table 2", name, method, "SEE", results.median(method, "SEE"))
    for n, (name, errors) in product((50, 75, 100), laws.items()):
        results = lab.run(padded(n, errors=errors), ranks | squares, 100)
        for method in ranks:
            ratio = results.median(f"LS {method}", "ME", relative_to=method)
            lab.note("Rank-based Table 3", f"{name}, n={n}", method, "LS over rank", ratio)

    figure, table, shares = (
        Figure((8, 3.5), layout="constrained"),
        "Rank-based Figure 1",
        [0, 0.2, 0.4, 0.6],
    )
    for ax, sigma in zip(figure.subplots(1, 2, sharey=True), (1, 3), strict=True):
        ratios = {name: [] for name in penalties}
        for share in shares:
            design = padded(60, sigma=sigma, errors=Mixture(Normal(), Cauchy(), share))
            results = lab.run(design, {name: ranks[name] for name in penalties} | hubers, 100)
            for name, found in ratios.items():
                found.append(results.median(f"Huber {name}", "ME", relative_to=name))
                lab.note(
                    table, f"sigma={sigma}, {share:.0%} Cauchy", name, "Huber over rank", found[-1]
                )
        for name, found in ratios.items():
            ax.errorbar(shares, *np.transpose(found), label=name, marker="o", capsize=2)
        ax.axhline(1, color="0.5", linewidth=0.8)
        ax.set(title=f"sigma = {sigma}", xlabel="share of Cauchy errors")
    figure.axes[0].set_ylabel("median of Huber's model error over rank's")
    figure.axes[0].legend()
    lab.save(table, figure, "rank-based-figure-1.png")


def lad_atan(lab):
    gcv = partial(jaxrank.criteria.gcv, curvature=1.0)
    rivals = {
        type(penalty).__name__: partial(methods.least_squares, penalty=penalty, criterion=gcv)
        for penalty in (SCAD(), MCP(), Atan())
    } | {"LAD-Atan": methods.lad_atan}

    def coarse(loss, penalty):
        """The paper prints no results for p = 50, where paths are slow, so a short grid serves."""

        def method(X, y, sample_weight):
            options = {"solver": LLA(start="unpenalised"), "sample_weight": sample_weight}
            return jaxrank.select(
                jaxrank.fit_path(X, y, loss, penalty, num_lams=10, **options), X, y, gcv
            )

        return method

    wide = {
        type(penalty).__name__: coarse(LeastSquares(), penalty)
        for penalty in (SCAD(), MCP(), Atan())
    }
    by_width = {8: rivals, 50: wide | {"LAD-Atan": coarse(LAD(), Atan())}}
    tables = [
        ("LAD-Atan Table 1", 8, Normal()),
        ("LAD-Atan Table 2", 8, StudentT(3)),
        ("LAD-Atan, p = 50", 50, Normal()),
    ]
    for (table, p, errors), (n, sigma), share in product(
        tables, [(60, 1), (100, 3)], (0, 0.05, 0.1)
    ):
        design = padded(
            n, coef=np.pad(SIGNAL, (0, p - 8)), errors=errors, sigma=sigma, y_outliers=share
        )
        setting = f"n={n}, sigma={sigma}, {share:.0%} outliers"
        lab.means(table, setting, lab.run(design, by_width[p], 200), ["MSE", "FPR", "FNR"])


# The longest come first, so that the processes finish together.
PAPERS = {
    paper.__name__: paper for paper in (rank_based, lad_atan, rank_scad, wilcoxon_scad, rank_lasso)
}


def run_paper(name, replicates, images):
    began, lab = time.perf_counter(), Lab(replicates, images)
    PAPERS[name](lab)
    print(f"{name}: {lab.fits} fits in {time.perf_counter() - began:.0f} s", flush=True)
    return lab
