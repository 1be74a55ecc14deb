from jaxrank._fitting import fit, fit_path
from jaxrank._results import *
