"""How often the default summary's 95% intervals cover, and its joint tests reject a true zero.

Usage: python benchmarks/summaries.py [--draws N] [--seed N] [--part K/M] [NAME ...]

With p up to n / 2 the table does not depend on the penalty that the default finds. So only the
first draws of a cell pay for that search, and are checked against the table of `penalty=None`.
"""

import argparse
import warnings
from functools import cache, partial
from typing import Any, NamedTuple

import datasets
import numpy as np
import pandas as pd
from harness import make_data, markdown

from jaxrank.estimators import RobustRegressor

SEARCHED = 3
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "contaminated": lambda rng, n: rng.normal(0, np.where(rng.random(n) < 0.1, 10, 1)),
}
TABLES = {entry[1]: entry for entry in datasets.DIRTY + datasets.RESERVED}


class Draw(NamedTuple):
    """The first numeric column has a strong effect, the second a weak one, and the rest none."""

    frame: pd.DataFrame
    noise: np.ndarray
    groups: Any = None
    recorded: Any = None  # the frame with its wrong cells
    nuisance: tuple = ()  # columns whose effects are in the noise


def simulated(n, p, errors, rng, spread=None):
    frame = pd.DataFrame(make_data(n, p, rng)[0]).add_prefix("x")
    return Draw(frame, ERRORS[errors](rng, n) * (spread(frame.x0) if spread else 1))


def varying(x):
    return 0.25 + np.abs(np.asarray(x))


def fanning(n, p, rng):
    frame, noise, *_ = simulated(n, p, "normal", rng)
    frame["x0"] = rng.lognormal(0, 0.7, n)
    return Draw(frame, noise * frame.x0.to_numpy())


def clustered(count, size, rng):
    frame, noise, *_ = simulated(count * size, 5, "t(3)", rng)
    groups = np.arange(count * size) // size
    frame["x0"] = rng.normal(size=count)[groups]
    frame["x1"] += rng.normal(size=count)[groups]
    return Draw(frame, noise + rng.normal(size=count)[groups], groups)


def treated(count, rng):
    frame, noise, groups, *_ = clustered(40, 10, rng)
    return Draw(frame.assign(x0=1.0 * (groups < count)), noise, groups)


def panel(units, times, rng):
    frame, noise, *_ = simulated(units * times, 5, "t(3)", rng)
    groups = np.arange(units * times) // times
    own = rng.normal(size=units)[groups]
    frame = frame.assign(x0=frame.x0 + own, unit=pd.Categorical(groups))
    return Draw(frame, noise + 2 * own, groups, nuisance=("unit",))


def with_factor(n, shares, rng):
    frame, noise, *_ = simulated(n, 2, "t(3)", rng)
    return Draw(frame.assign(f=pd.Categorical(np.repeat(np.arange(len(shares)), shares))), noise)


def spoiled(n, rng):
    frame, noise, *_ = simulated(n, 6, "normal", rng)
    wrong = rng.random(frame.shape) < [0.02, 0.02, 0, 0, 0, 0]
    return Draw(frame, noise, recorded=frame.mask(wrong, -999))


@cache
def table(name):
    return datasets.table(*TABLES[name])[0]


def real(name, errors, rng, spread=None):
    frame = table(name)[:1000]
    first = frame.select_dtypes("number").iloc[:, 0]
    ranks = 3 * first.rank(pct=True) - 1.5
    return Draw(frame, ERRORS[errors](rng, len(frame)) * (spread(ranks) if spread else 1))


CELLS = {
    f"{n:,} x {p}, {errors}": partial(simulated, n, p, errors)
    for n, p in ((40, 5), (40, 20), (200, 10), (100, 50), (2000, 10))
    for errors in ERRORS
}
CELLS |= {
    f"{n:,} x {p}, unequal spread": partial(simulated, n, p, "normal", spread=varying)
    for n, p in ((40, 5), (40, 20), (200, 10), (100, 50), (2000, 10))
}
CELLS |= {f"{n:,} x 5, fanning": partial(fanning, n, 5) for n in (40, 400, 2000)}
CELLS |= {f"{count} clusters of 10": partial(clustered, count, 10) for count in (10, 40)}
CELLS |= {f"{count} of 40 clusters treated": partial(treated, count) for count in (2, 5)}
CELLS |= {
    "Panel, 50 units by 4": partial(panel, 50, 4),
    "Factor, 25 levels of 4": partial(with_factor, 100, [4] * 25),
    "Factor, levels of 40 to 2": partial(with_factor, 100, [40, 20, 12, 8, 6, 5, 4, 3, 2]),
    "400 x 6, cells of -999": partial(spoiled, 400),
}
for name in ("UScrime", "Hitters", "HousePrices", "urine", "hsb2"):
    CELLS[f"{name}, t(3)"] = partial(real, name, "t(3)")
    CELLS[f"{name}, unequal spread"] = partial(real, name, "normal", spread=varying)


def outcomes(make, rng, searches):
    """Whether the strong, weak and zero effects and a fitted value are covered; and the test."""
    frame, noise, groups, recorded, nuisance = make(rng)
    strong, weak = frame.select_dtypes("number").columns[:2]
    slopes = pd.Series({strong: 3, weak: 2 / len(frame) ** 0.5}) / frame[[strong, weak]].std()
    signal = frame[[strong, weak]] @ slopes
    given = frame if recorded is None else recorded, signal.to_numpy() + noise
    summary = RobustRegressor(penalty=None).fit(*given, groups=groups).summary()
    rows = pd.DataFrame(summary.rows).set_index("term")
    if searches:
        default = RobustRegressor().fit(*given, groups=groups).summary()
        same = pd.DataFrame(default.rows).set_index("term").loc[rows.index, rows.columns]
        apart = abs(same - rows)[["2.5%", "97.5%"]].max(axis=1) / rows["std. error"]
        assert not (apart > 0.01).any()
    rows = rows[1:][~rows.index[1:].str.startswith(nuisance)]
    truth = slopes.reindex(rows.index, fill_value=0)
    covered = (rows["2.5%"] <= truth) & (truth <= rows["97.5%"])  # a NaN is a miss
    low, high = summary.fitted_intervals(frame[:1]).intervals[0]
    zeros = [name for name in frame if name not in (strong, weak, *nuisance)]
    rejects = summary.wald_test(zeros).p_value < 0.05
    fitted = np.nan if nuisance else low <= signal.iloc[0] <= high
    return covered[strong], covered[weak], covered[truth == 0].mean(), fitted, rejects


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*", default=list(CELLS))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", default="1/1", help="such as 1/2, for every other cell")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    part, parts = map(int, options.part.split("/"))
    print(markdown(["Design", "Strong", "Weak", "Zero", "Fitted value", "Joint test's size"], []))
    for name in options.names[part - 1 :: parts]:
        rng = np.random.default_rng([options.seed, list(CELLS).index(name)])
        found = [outcomes(CELLS[name], rng, k < SEARCHED) for k in range(options.draws)]
        shares = (f"{100 * share:.1f}".replace("nan", "") for share in np.mean(found, axis=0))
        print(f"| {name} | {' | '.join(shares)} |", flush=True)
