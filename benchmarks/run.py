"""Time jaxrank and its peers, each workload in a new process, and print Markdown tables.

Usage: python benchmarks/run.py [--plot FILE] [WORKLOAD ...]
"""

import argparse
import json
import os
import platform
import subprocess
import sys

import jax
import numpy as np
from harness import MissingPeer, markdown
from limits import LIMITS
from races import RACES

import jaxrank

BATCHED = ("batch", "many-lad")  # these get two devices, one to a core
AGREEMENT = 1e-7  # of objectives with an exact peer, whose own tolerance is about this


def measure(name):
    """Runs in the child process."""
    jaxrank.use_cache(False)
    jax.config.update("jax_enable_x64", True)
    if name in BATCHED:
        jax.config.update("jax_num_cpu_devices", 2)
    if name in LIMITS:
        return {"rows": list(LIMITS[name]())}
    race = RACES[name].run()
    found = {"cold": race.cold, "warm": race.warm, "converged": bool(race.converged)}
    try:
        seconds, ours, theirs = race.peer()
    except MissingPeer as reason:
        return found | {"skipped": str(reason)}
    excess = np.divide(theirs, ours) - 1
    return found | {"peer": seconds, "excess": [excess.min(), excess.max()]}


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def race_row(entry, found):
    row = [entry.title, duration(found["cold"]), duration(found["warm"])]
    if "skipped" in found:
        return [*row, f"skipped: {found['skipped']}", *"--"]
    speed = found["peer"] / found["warm"]
    excess = "{:.0e} to {:.0e}".format(*found["excess"])
    peer, ratio = (
        f"{entry.peer}, {duration(found['peer'])}",
        f"{speed:,.{0 if speed > 20 else 2 if speed < 1 else 1}f}",
    )
    return [*row, peer, ratio, excess]


def plot(results, file):
    from matplotlib.figure import Figure

    figure = Figure((8, 1.2 + 0.25 * len(results)), layout="constrained")
    ax = figure.subplots()
    raced = {name: found for name, found in results.items() if "peer" in found}
    labels = [f"{RACES[name].title} ({RACES[name].peer})" for name in raced]
    speeds = np.array([found["peer"] / found["warm"] for found in raced.values()])
    ax.barh(labels, speeds - 1, left=1, color=np.where(speeds >= 1, "C0", "C3"))
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.set(xscale="log", xlabel="times faster than the peer, warm")
    ax.invert_yaxis()
    figure.savefig(file, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of: {' '.join([*RACES, *LIMITS])}")
    parser.add_argument("--plot", help="an image file for the races")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return print(json.dumps(measure(arguments.child)))
    if unknown := set(arguments.workloads) - {*RACES, *LIMITS}:
        parser.error(f"unknown workloads: {sorted(unknown)}")

    results = {}
    for name in arguments.workloads or [*RACES, *LIMITS]:
        command = [sys.executable, __file__, "--child", name]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        results[name] = json.loads(output.splitlines()[-1])
        print(name, results[name], file=sys.stderr)

    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores\n")
    header = ["Workload", "Cold", "Warm", "Peer", "Times faster", "Peer's excess"]
    raced = {name: found for name, found in results.items() if name in RACES}
    print(markdown(header, [race_row(RACES[name], found) for name, found in raced.items()]), "\n")
    rows = [row for found in results.values() for row in found.get("rows", [])]
    print(markdown(["Workload", "Measured"], rows))
    if arguments.plot:
        plot(results, arguments.plot)
    for name, found in raced.items():
        low, high = found.get("excess", (0, 0))
        apart = low < -AGREEMENT or (RACES[name].exact_peer and high > AGREEMENT)
        if apart or not found["converged"]:
            sys.exit(
                f"{name}: jaxrank did not converge, ended above its peer, or missed an exact one"
            )


if __name__ == "__main__":
    main()
