"""The papers' designs. Their sizes are `used_rows`, so a method compiles once for all tables."""

import time
from functools import partial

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
    Results,
    Sample,
    StudentT,
    metrics,
    run_study,
    vary,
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


def published(method, **options):
    """With the paper's own criterion, which judges by the response as it is."""
    return partial(method, winsorise=False, **options)


LASSOS = {
    "LASSO": published(methods.least_squares),
    "LAD-LASSO": published(methods.lad_lasso),
    "Rank-LASSO": published(methods.rank_lasso),
}
FULL_RANK = partial(methods.oracle, support=EVERY, loss=Rank())
BASE = Design(100, used_rows=100)


class Lab:
    """Runs studies, and keeps each figure under (table, setting, method, figure)."""

    def __init__(self, replicates, images):
        self.replicates, self.images = replicates, images
        self.figures, self.counts, self.pictures = {}, {}, {}
        self.fits = self.unconverged = 0

    def run(self, table, setting, cells, rivals, count, figures, shown=None, measures=METRICS):
        """`setting` words a cell's fields, and `figures` are functions of (results, method)."""
        count = self.counts[table] = self.replicates or count
        study = run_study(cells, rivals, measures, count, progress=False)
        for cell, results in study.items():
            self.fits += results.status.size
            self.unconverged += np.count_nonzero(results.status)
            words = setting.format(**dict(cell)) if setting else cell
            for method in shown or [name for name in rivals if name != "full"]:
                for name, figure in figures.items():
                    self.figures[table, words, method, name] = figure(results, method)
        return study

    def save(self, table, figure, name):
        figure.savefig(self.images / name, dpi=90)
        self.pictures[table] = f"images/{name}"


def means(*names):
    return {name: partial(Results.mean, metric=name) for name in names}


def over(prefix):
    """The median of a rival's model error over the method's."""
    return lambda results, method: results.median(prefix + method, "ME", relative_to=method)


def spread(results, method, metric, statistic):
    """That statistic of the replicates, with a bootstrap standard error."""
    values = results[method, metric]
    draws = np.random.default_rng(0).choice(values, (1000, len(values)))
    return Estimate(statistic(values), statistic(draws, axis=1).std())


ZEROS = means("correct zeros", "incorrect zeros")
MRME = {"MRME": partial(Results.median, metric="ME", relative_to="full")}


def rank_lasso(lab):
    coef = np.pad([1.5, 2, 2.5], (0, 12))
    design = Design(200, coef, correlation=0, sigma=0.1, test_errors=Normal())
    cells = vary(design, errors={"normal": Normal(), "Cauchy": Cauchy()}, used_rows=[75, 200])
    figures = means("RMSPE", "correct fit", "FPR", "FNR")
    lab.run("Rank-LASSO Table 1", "{errors}, n={used_rows}", cells, LASSOS, 250, figures)


def rank_scad(lab):
    rivals = {
        "LSE": partial(methods.oracle, support=EVERY, loss=LeastSquares()),
        **LASSOS,
        "Rank-SCAD": published(methods.rank_scad),
        "oracle": partial(methods.oracle, support=SIGNAL),
    }
    setting, figures = "n={used_rows}, sigma={sigma:.3g}", ZEROS | means("AMAD")
    for table, errors, outliers in [(1, Normal(), 0), (2, StudentT(3), 0), (3, StudentT(3), 0.2)]:
        design = Design(100, errors=errors, y_outliers=outliers)
        cells = vary(design, sigma=[1, 3**0.5], used_rows=[30, 60])
        lab.run(f"Rank-SCAD Table {table}", setting, cells, rivals, 100, figures)

    prostate = faraway.datasets.prostate.load().to_numpy()

    def split(key):
        rows = jax.random.permutation(key, prostate)
        train, test = jnp.pad(rows[:67], ((0, 33), (0, 0))), rows[67:]
        used = (jnp.arange(100) < 67).astype(float)
        return Sample(train[:, :8], train[:, 8], None, None, test[:, :8], test[:, 8], used)

    rivals = LASSOS | {
        "Rank-SCAD (CV)": published(methods.rank_scad, criterion="cv"),
        "Rank-SCAD (BIC)": published(methods.rank_scad),
    }
    mape = {"MAPE": lambda fit, at: jnp.mean(jnp.abs(at.y_test - fit.predict(at.X_test)))}
    figures = {"median MAPE": partial(Results.median, metric="MAPE")}
    figures["SD of MAPE"] = partial(spread, metric="MAPE", statistic=np.std)
    table, figure = "Rank-SCAD Figure 1", Figure((8, 3.5), layout="constrained")
    study = lab.run(table, None, {"prostate": split}, rivals, 100, figures, measures=mape)
    ax = figure.subplots()
    ax.boxplot(study["prostate"].values[..., 0], tick_labels=list(rivals))
    ax.set_ylabel("mean absolute prediction error")
    lab.save(table, figure, "rank-scad-figure-1.png")


def wilcoxon_scad(lab):
    def weighted(X, y, sample_weight, support):
        weights = jaxrank.leverage_weights(X, sample_weight=sample_weight)
        return methods.oracle(X, y, support, Rank(), sample_weight=weights * sample_weight)

    rivals = {
        "WW-SCAD (GR)": published(methods.weighted_wilcoxon_scad),
        "LS-SCAD": published(methods.least_squares, penalty=SCAD()),
        "oracle (GR)": partial(weighted, support=SIGNAL),
        "full": FULL_RANK,
    }
    mixed, figures = Mixture(Normal(), Cauchy(), 0.1), ZEROS | means("correct fit") | MRME
    cells = vary(BASE, errors={"normal": Normal(), "t(3)": StudentT(3), "contaminated": mixed})
    lab.run("Wilcoxon SCAD Table 1", "{errors}", cells, rivals, 500, figures)

    rivals["WW-SCAD (Wilcoxon)"] = published(methods.weighted_wilcoxon_scad, leverage=np.ones(100))
    rivals["full"] = partial(weighted, support=EVERY)
    cells = vary(BASE, x_outliers=[0.05], x_noise=[[1, 1, 5**0.5, 1, 1, 1, 1, 1]])
    lab.run("Wilcoxon SCAD Table 2", "outliers in x", cells, rivals, 500, figures)


def rank_based(lab):
    penalties = {"scad": SCAD(), "hard": Hard(), "lasso": L1(), "alasso": Adaptive(L1())}

    def family(method, prefix, penalties):
        return {
            prefix + name: published(method, penalty=p, criterion="gcv")
            for name, p in penalties.items()
        }

    ranks = family(methods.rank_based, "", penalties | {"en": L1() + Ridge()})
    chosen = ranks | {"oracle": partial(methods.oracle, support=SIGNAL, loss=Rank())}
    cells = vary(BASE, used_rows=[50], sigma=[3, 1]) | vary(BASE, used_rows=[65], sigma=[1])
    rivals, setting = chosen | {"full": FULL_RANK}, "n={used_rows}, sigma={sigma}"
    lab.run("Rank-based Table 1", setting, cells, rivals, 100, MRME | ZEROS)

    def first_error(fit, sample):
        """Zero for a dropped slope, as the paper's sandwich has it."""
        errors = jaxrank.standard_errors(fit, sample.X, sample.y, cov_type="iid")
        return jnp.where(fit.coef[0] == 0, 0, errors[0])

    first = {"slope": lambda fit, sample: fit.coef[0], "SEE": first_error}
    mad = partial(stats.median_abs_deviation, scale="normal")
    figures = {"SD": partial(spread, metric="slope", statistic=mad)}
    figures["SEE"] = partial(Results.median, metric="SEE")
    laws = {"normal": Normal(), "t(5)": StudentT(5), "Laplace": Laplace(), "Cauchy": Cauchy()}
    cells = vary(BASE, used_rows=[75], errors=laws)
    lab.run("Rank-based Table 2", "{errors}", cells, chosen, 100, figures, measures=first)

    rivals = ranks | family(methods.least_squares, "LS ", penalties | {"en": L1() + Ridge()})
    cells, figures = vary(BASE, used_rows=[50, 75, 100], errors=laws), {"LS over rank": over("LS ")}
    lab.run("Rank-based Table 3", "{errors}, n={used_rows}", cells, rivals, 100, figures, ranks)

    rivals = {name: ranks[name] for name in penalties} | family(methods.huber, "Huber ", penalties)
    shares, ratio = [0, 0.2, 0.4, 0.6], over("Huber ")
    laws = {f"{share:.0%} Cauchy": Mixture(Normal(), Cauchy(), share) for share in shares}
    cells = vary(BASE, used_rows=[60], sigma=[1, 3], errors=laws)
    table, figures = "Rank-based Figure 1", {"Huber over rank": ratio}
    study = lab.run(table, "sigma={sigma}, {errors}", cells, rivals, 100, figures, penalties)
    figure = Figure((8, 3.5), layout="constrained")
    for ax, sigma in zip(figure.subplots(1, 2, sharey=True), (1, 3), strict=True):
        for name in penalties:
            found = [ratio(study.cell(used_rows=60, sigma=sigma, errors=law), name) for law in laws]
            ax.errorbar(shares, *np.transpose(found), label=name, marker="o", capsize=2)
        ax.axhline(1, color="0.5", linewidth=0.8)
        ax.set(title=f"sigma = {sigma}", xlabel="share of Cauchy errors")
    figure.axes[0].set_ylabel("median of Huber's model error over rank's")
    figure.axes[0].legend()
    lab.save(table, figure, "rank-based-figure-1.png")


def lad_atan(lab):
    gcv = partial(jaxrank.criteria.gcv, curvature=1.0)

    def coarse(X, y, sample_weight, penalty, winsorise, loss=LeastSquares()):
        """The paper prints no results for p = 50, where paths are slow, so a short grid serves."""
        options = {"solver": LLA(start="unpenalised"), "sample_weight": sample_weight}
        path = jaxrank.fit_path(X, y, loss, penalty, num_lams=10, **options)
        return jaxrank.select(path, X, y, gcv, winsorise=winsorise)

    def family(method):
        return {type(p).__name__: published(method, penalty=p) for p in (SCAD(), MCP(), Atan())}

    narrow = family(partial(methods.least_squares, criterion=gcv)) | {
        "LAD-Atan": published(methods.lad_atan)
    }
    wide = family(coarse) | {"LAD-Atan": published(coarse, penalty=Atan(), loss=LAD())}
    setting, shares = "n={used_rows}, sigma={sigma}, {y_outliers:.0%} outliers", [0, 0.05, 0.1]
    for table, design, rivals in [
        ("LAD-Atan Table 1", BASE, narrow),
        ("LAD-Atan Table 2", Design(100, errors=StudentT(3)), narrow),
        ("LAD-Atan, p = 50", Design(100, np.pad(SIGNAL, (0, 42))), wide),
    ]:
        cells = vary(design, used_rows=[60], sigma=[1], y_outliers=shares)
        cells |= vary(design, used_rows=[100], sigma=[3], y_outliers=shares)
        lab.run(table, setting, cells, rivals, 200, means("MSE", "FPR", "FNR"))


# The longest come first, so that the processes finish together.
PAPERS = {
    paper.__name__: paper for paper in (rank_based, lad_atan, rank_scad, wilcoxon_scad, rank_lasso)
}


def run_paper(name, replicates, images):
    jaxrank.use_cache()
    began, lab = time.perf_counter(), Lab(replicates, images)
    PAPERS[name](lab)
    print(f"{name}: {lab.fits} fits in {time.perf_counter() - began:.0f} s", flush=True)
    return lab
