"""What a batch would have to do on an accelerator.

Usage: python benchmarks/counts.py [WORKLOAD ...]
"""

import sys
from functools import partial

import jax
import numpy as np
from counter import count
from harness import make_batch, markdown

import jaxrank
from jaxrank.losses import LAD, Huber, Rank
from jaxrank.penalties import SCAD, Atan
from jaxrank.simulation import Design, StudentT, metrics


def paths(loss, penalty, size, p=8, dtype=float, **options):
    def path(X, y):
        return jaxrank.fit_path(X, y, loss, penalty, **options).converged

    return path, [part.astype(dtype) for part in make_batch(size, 100, p)]


def lams(size):
    (X,), (y,) = make_batch(1, 100, 8)
    return lambda lam: jaxrank.fit(X, y, Rank(), SCAD(lam)).converged, [
        np.geomspace(0.1, 0.001, size)
    ]


def study(size):
    """What `run_study` does to each replicate of a chunk."""

    def replicate(index):
        sample = Design(100, errors=StudentT(3))(jax.random.fold_in(jax.random.key(0), index))
        fit = jaxrank.methods.rank_scad(sample.X, sample.y)
        return fit.converged & (metrics.model_error(fit, sample) >= 0)

    return replicate, [np.arange(size)]


WORKLOADS = {
    "rank": ("Rank-SCAD path", partial(paths, Rank(), SCAD()), (1, 128, 1024)),
    "rank32": ("The same in float32", partial(paths, Rank(), SCAD(), dtype="float32"), (128,)),
    "huber": ("Huber-SCAD path", partial(paths, Huber(1.345), SCAD()), (1, 128, 1024)),
    "huber32": (
        "The same in float32",
        partial(paths, Huber(1.345), SCAD(), dtype="float32"),
        (128,),
    ),
    "lad": ("LAD-Atan path", partial(paths, LAD(), Atan()), (1, 128)),
    "lams": ("Rank-SCAD fit, a batch of lams", lams, (1, 50)),
    "study": ("Study of `rank_scad`, with selection", study, (1, 128)),
    "wide": (
        "Rank-SCAD path, 100 x 400",
        partial(paths, Rank(), SCAD(), p=400, min_ratio=0.25),
        (1, 4),
    ),
}


def counts(*names):
    rows = []
    for title, make, sizes in (WORKLOADS[name] for name in names or WORKLOADS):
        for size in sizes:
            function, batch = make(size)
            alone = [part[0] for part in batch]
            done, found = (
                count(function, *alone) if size == 1 else count(jax.vmap(function), *batch)
            )
            cells = f"{found.trips:,.0f}", f"{found.branches:,.0f}", f"{found.elements / size:.1e}"
            rows.append([title, f"{size:,}", *cells, f"{np.mean(done):.1%}"])
            print(rows[-1], file=sys.stderr)
    print(
        markdown(
            ["Work", "Batch size", "Iterations", "Branches", "Numbers moved for each", "Converged"],
            rows,
        )
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    counts(*sys.argv[1:])
