"""Check JAX's default device against the CPU, and then time the two. It ends within eight minutes.

Usage: python benchmarks/accelerator.py [--sizes N ...] [--only WORD ...]

The checks run side by side in other processes, which also compile what is to be timed. With no
accelerator, the CPU stands in for one under `lockstep()`. No data are read, and no network.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import tempfile
import threading
import time
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from harness import clock, make_data

import jaxrank
from jaxrank._base import xla
from jaxrank._batching import flat_loop
from jaxrank._compiling import workers
from jaxrank.losses import LAD, Huber, LeastSquares, Rank
from jaxrank.penalties import L1, MCP, SCAD, Atan, Fused
from jaxrank.simulation import Design, metrics, run_study

CHECKS_END, ALL_ENDS = 270, 470  # seconds
TOLERANCE = {"float64": 1e-6, "float32": 5e-3}
AGREEING = 0.95  # of the numbers, as rounding may send a concave fit to another stationary point
PATHS = {
    "Rank-SCAD": (Rank(), SCAD()),
    "Huber-MCP": (Huber(), MCP()),
    "LAD-Atan": (LAD(), Atan()),
    "fused least squares": (LeastSquares(), Fused()),
}


@contextlib.contextmanager
def on(side, dtype="float64"):
    """The device of this side, as the default one."""
    device = jax.devices("cpu" if side == "cpu" else None)[0]
    stands_in = side != "cpu" and device.platform == "cpu"
    schedule = jaxrank.lockstep() if stands_in else contextlib.nullcontext()
    with jax.default_device(device), jax.enable_x64(dtype == "float64"), schedule:
        yield device


def batch(size, dtype="float64"):
    X, y = make_data(100 * size, 8)
    return jax.device_put(
        (X.reshape(size, 100, 8).astype(dtype), y.reshape(size, 100).astype(dtype))
    )


def objectives(result):
    return jax.numpy.where(result.converged, result.objective, np.nan)


def paths(name="Rank-SCAD"):
    return jax.jit(jax.vmap(lambda X, y: objectives(jaxrank.fit_path(X, y, *PATHS[name]))))


def some_paths(name, device, dtype):
    return paths(name)(*batch(24, dtype))


def gradient(device, dtype):
    X, y = (part[0] for part in batch(1, dtype))
    return jax.jit(jax.grad(lambda y: jaxrank.fit(X, y, Huber(1.0), L1(0.1)).coef[0]))(y)


def resumed_study(device, dtype):
    given = Design(60), [jaxrank.methods.rank_lasso], [metrics.mse]
    with tempfile.TemporaryDirectory() as folder:
        options = {"checkpoint": f"{folder}/study.npz", "devices": [device], "dtype": dtype}
        run_study(*given, 24, chunk_size=24, **options)
        return run_study(*given, 48, chunk_size=24, **options).values


def estimator(device, dtype):
    from jaxrank.estimators import RobustRegressor

    model = RobustRegressor().fit(*make_data(200, 8))
    return [*model.coef_, *(row["std. error"] for row in model.summary().rows)]


CHECKS = {f"{name} paths": partial(some_paths, name) for name in PATHS}
CHECKS |= {"a gradient": gradient, "a resumed study": resumed_study, "the estimator": estimator}


def check(name, dtype):
    found = []
    for side in ("device", "cpu"):
        with on(side, dtype) as device:
            found.append(np.ravel(CHECKS[name](device, dtype)))
    errors = abs(found[0] - found[1]) / (abs(found[1]) + 0.01 * np.nanmax(abs(found[1])))
    share = np.mean(errors <= TOLERANCE[dtype])
    verdict = "ok" if share >= AGREEING else "WRONG"
    unconverged = " and ".join(str(np.isnan(side).sum()) for side in found)
    return f"{verdict}: {share:.1%} agree, worst {np.nanmax(errors):.0e}, unconverged {unconverged}"


def many_paths(size, dtype="float64"):
    return paths(), *batch(size, dtype)


def plain_vmap(size):
    def solve(X, y):
        with patch.object(flat_loop, "flat_map", lambda work, members: jax.vmap(work)(members)):
            return paths()(X, y)

    return jax.jit(solve), *batch(size)


def many_lams():
    X, y = make_data(100, 8)
    fits = jax.vmap(lambda lam: objectives(jaxrank.fit(X, y, Rank(), SCAD(lam))))
    return jax.jit(fits), np.geomspace(0.1, 0.001, 50)


def one(function, n, p, *pieces, **options):
    solve = jax.jit(lambda X, y: objectives(function(X, y, Rank(), *pieces, **options)))
    return solve, *jax.device_put(make_data(n, p))


def timings(sizes):
    """For each title: the work, and how many small paths it is, if it is only those."""
    found = {f"{size:,} paths": (partial(many_paths, size), size) for size in sizes}
    largest, middle = sizes[-1], sizes[(len(sizes) - 1) // 2]
    return found | {
        f"{largest:,} paths in float32": (partial(many_paths, largest, "float32"), largest),
        "a batch of 50 lams": (many_lams, 0),
        "one rank fit, 1,000,000 x 50": (partial(one, jaxrank.fit, 10**6, 50), 0),
        "a wide lasso path, 500 x 10,000": (
            partial(one, jaxrank.fit_path, 500, 10**4, L1(), min_ratio=0.3),
            0,
        ),
        f"{middle:,} paths by plain vmap": (partial(plain_vmap, middle), middle),
    }


def precompile(work):
    with on("device"):
        function, *arguments = work()
        function.lower(*arguments).compile()
    return "compiled"


def seconds(side, work):
    with on(side):
        function, *arguments = work()
        found, _, warm = clock(partial(function, *arguments), 1)
    return warm, np.isfinite(found).mean()


def paths_a_second_on_all_cores(chunk=32):
    chunks = range(8 * xla.count_cores())
    with on("cpu"):
        solve, X, y = many_paths(chunk)
        run = lambda: list(workers.in_parallel(lambda _: np.asarray(solve(X, y)), chunks))
        return chunk * len(chunks) / clock(run, 2)[2]


def attempt(job):
    title, function, *arguments = job
    began = time.monotonic()
    try:
        outcome = function(*arguments)
    except Exception as error:
        outcome = f"WRONG: {error!r:.300}"
    return title, f"{outcome} ({time.monotonic() - began:.0f} s)"


def main(sizes, only):
    def wanted(title):
        return not only or any(word in title for word in only)

    began, say = time.monotonic(), partial(print, flush=True)
    alarm = threading.Timer(ALL_ENDS, lambda: (say("Out of time."), os._exit(2)))
    alarm.daemon = True
    alarm.start()
    say(f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {xla.count_cores()} cores\n")
    timed = {title: work for title, work in timings(sizes).items() if wanted(title)}
    jobs = [(f"{name}, {dtype}", check, name, dtype) for dtype in TOLERANCE for name in CHECKS]
    jobs = [job for job in jobs if wanted(job[0]) and job[2:] != ("the estimator", "float32")]
    jobs += [(title, precompile, work) for title, (work, _) in timed.items()]

    outcomes = {}
    with multiprocessing.get_context("spawn").Pool(xla.count_cores()) as pool:
        results = pool.imap_unordered(attempt, jobs)
        with contextlib.suppress(multiprocessing.TimeoutError):
            for _ in jobs:
                title, outcomes[title] = results.next(max(began + CHECKS_END - time.monotonic(), 0))
                say(f"- {title}: {outcomes[title]}")
    for title in (title for title, *_ in jobs if title not in outcomes):
        outcomes[title] = "UNFINISHED"
        say(f"- {title}: UNFINISHED; run it with --only")

    rate = paths_a_second_on_all_cores()
    say(f"\nPaths are Rank-SCAD at 100 x 8. All the CPU's cores fit {rate:,.0f} a second.\n")
    say(
        "| Work | Device | Paths a second | Converged | Over the CPU's speed |\n"
        + "| --- " * 5
        + "|"
    )
    for title, (work, count) in timed.items():
        if outcomes[title].startswith("compiled"):
            took, share = seconds("device", work)
            speed = (count / rate if count else seconds("cpu", work)[0]) / took
            each = f"{count / took:,.0f}" if count else ""
            say(f"| {title} | {took:.3g} s | {each} | {share:.1%} | {speed:.2g} |")
    return not all(outcome.startswith(("ok", "compiled")) for outcome in outcomes.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 1000, 10_000, 50_000])
    parser.add_argument("--only", nargs="+", help="the checks and timings with any of these words")
    with tempfile.TemporaryDirectory() as programs:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # as processes share the device
        os.environ["JAXRANK_CACHE_DIR"] = "off"
        os.environ["JAX_COMPILATION_CACHE_DIR"] = programs
        jax.config.update("jax_compilation_cache_dir", programs)
        sys.exit(main(**vars(parser.parse_args())))
