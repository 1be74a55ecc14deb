"""Reproduce the five papers' simulations at their replicate counts, beside their figures.

Usage: python examples/reproduction [--output FOLDER] [--replicates COUNT] [PAPER ...]
"""

import argparse
import os
import time
from pathlib import Path

import jax

jax.config.update("jax_num_cpu_devices", os.cpu_count())

import report  # noqa: E402
import studies  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("papers", nargs="*", help=f"some of {', '.join(studies.PAPERS)}")
parser.add_argument("--output", type=Path, default=Path("docs"), help="where the page is written")
parser.add_argument("--replicates", type=int, help="in place of the papers' counts")
arguments = parser.parse_args()
if unknown := set(arguments.papers) - set(studies.PAPERS):
    parser.error(f"unknown papers: {sorted(unknown)}")

began = time.perf_counter()
(arguments.output / "images").mkdir(parents=True, exist_ok=True)
lab = studies.Lab(arguments.replicates, arguments.output / "images")
for name in arguments.papers or studies.PAPERS:
    studies.PAPERS[name](lab)
    print(f"{name}: done after {time.perf_counter() - began:.0f} s", flush=True)
page = arguments.output / "reproduction-tables.md"
page.write_text(report.render(lab, time.perf_counter() - began))
print(f"{lab.unconverged} of {lab.fits} selected fits did not converge. Wrote {page}")
