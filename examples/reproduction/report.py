"""Set our figures beside the published ones, as a Markdown page."""

import csv
import os
from pathlib import Path

import jax

CRITICAL = 2.58  # two honest runs differ by more than this many standard errors once in 100

INTRODUCTION = """\
# Reproduction tables

`python examples/reproduction` writes this page; [Reproduction](reproduction.md) explains it.
It took {minutes:.1f} minutes on {cores} cores with JAX {jax}, compilation included.
{unconverged} of {fits:,} selected fits did not converge.

A cell reads `ours ± Monte Carlo standard error / published`. **Bold** marks a difference of more
than {critical} combined standard errors, beyond the paper's rounding.
"""


def read_published():
    with Path(__file__).with_name("published.csv").open() as file:
        return {tuple(row[:4]): row[4:] for row in csv.reader(file)}


def agrees(ours, value, sd, replicates):
    """Where a paper gives no spread, its Monte Carlo error is taken to equal ours."""
    theirs = float(sd) / replicates**0.5 if sd else ours.standard_error
    rounding = 0.5 * 10.0 ** -len(value.partition(".")[2])
    error = (ours.standard_error**2 + theirs**2) ** 0.5
    return abs(ours.value - float(value)) <= CRITICAL * error + rounding


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def render(labs, seconds):
    published, sections, overview = read_published(), [], []
    tables = [(lab, *item) for lab in labs for item in lab.counts.items()]
    for lab, table, replicates in tables:
        rows, verdicts = {}, []
        for key, ours in lab.figures.items():
            if key[0] != table:
                continue
            cell = f"{ours.value:.3f} ± {ours.standard_error:.3f}"
            if key in published:
                verdicts.append(agrees(ours, *published[key], replicates))
                cell = f"{cell} / {published[key][0]}"
                cell = cell if verdicts[-1] else f"**{cell}**"
            rows.setdefault(key[1:3], {})[key[3]] = cell
        header = ["Setting", "Method", *next(iter(rows.values()))]
        sections += [f"## {table}", markdown(header, [[*k, *v.values()] for k, v in rows.items()])]
        if table in lab.pictures:
            sections.append(f"![{table}]({lab.pictures[table]})")
        agreed = f"{sum(verdicts)} of {len(verdicts)}" if verdicts else "none are published"
        overview.append([table, str(replicates), agreed])
    introduction = INTRODUCTION.format(
        minutes=seconds / 60,
        cores=os.cpu_count(),
        jax=jax.__version__,
        unconverged=sum(lab.unconverged for lab in labs),
        fits=sum(lab.fits for lab in labs),
        critical=CRITICAL,
    )
    summary = markdown(["Table", "Replicates", "Figures that agree"], overview)
    return "\n\n".join([introduction.rstrip(), summary, *sections]) + "\n"
