"""Three sample sizes, three error laws and four methods, in one table and one plot."""

from sklearn.linear_model import LassoCV

from jaxrank import methods, plots
from jaxrank import simulation as sim

laws = [sim.Normal(), sim.StudentT(3), sim.Cauchy()]
cells = sim.vary(sim.Design(100), n=[50, 100, 200], errors=laws)
rivals = [methods.rank_scad, methods.rank_lasso, methods.lad_lasso, sim.external(LassoCV())]
results = sim.run_study(cells, rivals, [sim.metrics.model_error], 100, checkpoint="study.npz")
print(results)
plots.study(results, "model_error", by="n", summary="median")[0].figure.savefig("study.png")
