"""Reproduce the five papers' simulations at their replicate counts, beside their figures.

Usage: python examples/reproduction [--output FOLDER] [--replicates COUNT] [PAPER ...]
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import report
import studies

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("papers", nargs="*", help=f"some of {', '.join(studies.PAPERS)}")
parser.add_argument("--output", type=Path, default=Path("docs"), help="where the page is written")
parser.add_argument("--replicates", type=int, help="in place of the papers' counts")
arguments = parser.parse_args()
if unknown := set(arguments.papers) - set(studies.PAPERS):
    parser.error(f"unknown papers: {sorted(unknown)}")

# Forty methods must be compiled, which keeps one core busy, so each paper gets its own process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

began = time.perf_counter()
(arguments.output / "images").mkdir(parents=True, exist_ok=True)
run = partial(
    studies.run_paper, replicates=arguments.replicates, images=arguments.output / "images"
)
with ProcessPoolExecutor(min(os.cpu_count(), 5), multiprocessing.get_context("spawn")) as pool:
    labs = list(pool.map(run, arguments.papers or studies.PAPERS))
page = arguments.output / "reproduction-tables.md"
page.write_text(report.render(labs, time.perf_counter() - began))
print(f"Wrote {page}")
