"""Run in an environment that holds jaxrank and its required dependencies, and no extra."""

import importlib
from importlib.resources import files

import numpy as np

import jaxrank
from jaxrank import optim, simulation, testing  # noqa: F401

assert "site-packages" in jaxrank.__file__, jaxrank.__file__
assert files("jaxrank").joinpath("py.typed").is_file()

rng = np.random.default_rng(0)
X = rng.normal(size=(100, 6))
y = X @ [3, 0, 0, 2, 0, 0] + rng.standard_t(3, 100)
path = jaxrank.fit_path(X, y, jaxrank.losses.Rank(), jaxrank.penalties.SCAD())
best = jaxrank.select(path, X, y, "auto")
assert path.converged.all()
assert np.flatnonzero(best.coef).tolist() == [0, 3], best.coef

study = simulation.Design(30), {"mean": lambda X, y: y.mean()}, {"own": lambda fit, _: fit}, 4
simulation.run_study(*study, checkpoint="study.npz", progress=False)
assert sorted(np.load("study.npz")) == ["header", "signatures", "status", "values"]

for module, extra in [("estimators", "[sklearn]"), ("plots", "[plots]")]:
    try:
        importlib.import_module(f"jaxrank.{module}")
    except ModuleNotFoundError as error:
        assert extra in str(error), error
    else:
        raise AssertionError(f"jaxrank.{module} loaded without its extra")
print("The installed package does the main job.")
