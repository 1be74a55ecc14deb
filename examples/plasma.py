"""Table 3 of Wang and Li's weighted Wilcoxon SCAD, beside ours.

Usage: python examples/plasma.py FILE

FILE is the plasma beta-carotene data (Nierenberg et al., 1989) as CSV, from the R package
gamlss.data. Its authors ask to be contacted about reuse, so it is not shipped.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

from jaxrank import methods
from jaxrank.penalties import SCAD

COLUMNS = "age smokstat bmi vituse calories fat fiber alcohol cholesterol betadiet".split()  # noqa: SIM905
PUBLISHED = {  # the slopes, then the median absolute prediction error
    "LS": [2.489, 2.561, -1.127, -22.804, 0.070, -1.232, 4.960, 10.353, -0.110, 0.026, 97.902],
    "Wilcoxon": [0, 0, 0, 0, -0.009, 0, 0, 0, -0.015, 0.021, 66.742],
    "GR": [0, 0, 0, 0, -0.008, 0, 0, 0, 0, 0.022, 66.609],
}

if len(sys.argv) != 2:
    sys.exit(__doc__)
women = pd.read_csv(sys.argv[1]).query("sex == 2")
X, y = women[COLUMNS].to_numpy(float), women["betaplasma"].to_numpy(float)
rivals = {  # each with the lam that the paper's BIC chose
    "LS": (partial(methods.least_squares, penalty=SCAD()), 1.249),
    "Wilcoxon": (partial(methods.weighted_wilcoxon_scad, leverage=np.ones(200)), 2.834),
    "GR": (methods.weighted_wilcoxon_scad, 3.028),
}
table = {}
for name, (method, lam) in rivals.items():
    for label, lams in [("our BIC", None), ("their lam", [lam])]:
        fit = method(X[:200], y[:200], lams=lams, winsorise=False)
        table[name, label] = [*fit.coef, np.median(np.abs(y[200:] - fit.predict(X[200:])))]
    table[name, "paper"] = PUBLISHED[name]
print(pd.DataFrame(table, [*COLUMNS, "median APE"]).round(3).to_string())
