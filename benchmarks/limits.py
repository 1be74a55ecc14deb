"""Workloads with no peer: start-up, growth, memory and the cost of a gradient.

Each returns rows of (what, measured, target, whether it is met).
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import races
from harness import clock, diabetes, make_data

import jaxrank
from jaxrank.losses import LAD, Huber, Rank, SmoothedRank
from jaxrank.penalties import L1, SCAD
from jaxrank.simulation import metrics, run_study

FIRST_PATH = """
import sys, numpy, jaxrank
data = numpy.load(sys.argv[1])
path = jaxrank.fit_path(data["X"], data["y"], jaxrank.losses.Rank(), jaxrank.penalties.SCAD())
assert path.converged.all()
"""


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts KiB


def timed_path(X, y, penalty, **options):
    path, _, seconds = clock(lambda: jaxrank.fit_path(X, y, Rank(), penalty, **options))
    return seconds, bool(path.converged.all())


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "data.npz"), **dict(zip("Xy", diabetes(), strict=True)))

        def launch(**variables):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", FIRST_PATH, file], env=os.environ | variables, check=True
            )
            return time.perf_counter() - began

        cold = min(launch() for _ in range(3))
        cached = min(launch(JAX_COMPILATION_CACHE_DIR=folder) for _ in range(4))
    return [
        ("New process to the first diabetes Rank-SCAD path", f"{cold:.1f} s", "6 s", cold < 6),
        ("The same with the compilation cache", f"{cached:.1f} s", "2 s", cached < 2),
    ]


def growth():
    (small, a), (large, b) = (timed_path(*make_data(n, 20), SCAD()) for n in (10**5, 10**6))
    times, peak = f"{small:.1f} s to {large:.0f} s: {large / small:.1f} times", peak_gigabytes()
    return [
        (
            "Rank-SCAD path, p = 20, n from 100,000 to 1,000,000",
            times,
            "15 times",
            a and b and large < 15 * small,
        ),
        ("Peak memory of that process", f"{peak:.2f} GB", "2 GB", peak < 2),
    ]


def very_wide():
    X, y = make_data(500, 10_000)
    path = jax.jit(lambda X, y: jaxrank.fit_path(X, y, Rank(), L1(), min_ratio=0.1))
    program = path.lower(X, y).compile()
    began = time.perf_counter()
    converged = bool(program(X, y).converged.all())
    seconds = time.perf_counter() - began
    scratch = program.memory_analysis().temp_size_in_bytes / 1e9
    outcome = "converges" if converged else "fails"
    found = f"{outcome} in {seconds:.0f} s with {scratch:.2f} GB of scratch"
    return [
        (
            "Rank lasso path, 500 x 10,000, down to 0.1",
            found,
            "no p x p matrix (0.8 GB)",
            converged and scratch < 0.8,
        )
    ]


def ties():
    X, y = make_data(10_000, 20)
    three = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3])) * 1.0
    (plain, a), (tied, b) = (
        timed_path(X, response, L1(), min_ratio=0.01) for response in (y, three)
    )
    found = f"{tied:.2f} s against {plain:.2f} s: {tied / plain:.1f} times"
    return [
        (
            "Rank lasso path, 10,000 x 20, three values of y",
            found,
            "10 times",
            a and b and tied < 10 * plain,
        )
    ]


def gradients():
    rows = []
    for loss, penalty, shape in [
        (Rank(), SCAD, (100, 8)),
        (Rank(), L1, (1000, 20)),
        (Rank(), L1, (100, 400)),
        (LAD(), L1, (1000, 20)),
        (Huber(1.0), L1, (1000, 20)),
        (Huber(1.0), L1, (500, 2000)),
        (SmoothedRank(0.3), L1, (1000, 20)),
    ]:
        given = (*jax.device_put(make_data(*shape)), 0.15)
        size = lambda X, y, lam, loss=loss, penalty=penalty: (
            jaxrank.fit(X, y, loss, penalty(lam)).coef ** 2
        ).sum()
        fit, both = (
            clock(lambda f=f, given=given: f(*given))[2]
            for f in (jax.jit(size), jax.jit(jax.grad(size, (0, 1, 2))))
        )
        what = f"Gradient: {type(loss).__name__}, {penalty.__name__}, {shape[0]:,} x {shape[1]:,}"
        rows.append(
            (
                what,
                f"{1e3 * both:.2f} ms: {both / fit:.1f} times the fit",
                "2 times",
                both < 2 * fit,
            )
        )
    return rows


def study_memory():
    def short_path(X, y):
        path = jaxrank.fit_path(X, y, Rank(), SCAD(), num_lams=4, solver=races.ONE_STEP)
        return jaxrank.select(path, X, y, "bic")

    peaks = []
    for replicates in (10_000, 100_000):
        results = run_study(
            races.STUDY_DESIGN, [short_path], [metrics.mse], replicates, progress=False
        )
        peaks.append(peak_gigabytes())
    found = (
        f"{peaks[0]:.3f} GB, then {peaks[1]:.3f} GB; {np.count_nonzero(results.status)} unconverged"
    )
    return [
        (
            "Peak memory of a study of 10,000, then 100,000 replicates (4 lams)",
            found,
            "no growth (2%)",
            peaks[1] < 1.02 * peaks[0],
        )
    ]


LIMITS = {
    run.__name__.replace("_", "-"): run
    for run in (start_up, growth, very_wide, ties, gradients, study_memory)
}
