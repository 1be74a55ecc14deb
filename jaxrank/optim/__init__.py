"""Working with optax: tuning a penalty by gradient, and a penalty as a proximal step."""

from jaxrank._base.public import publish
from jaxrank.optim._proximal import prox, proximal_step
from jaxrank.optim._tuning import Tuning, tune

__all__ = ["Tuning", "prox", "proximal_step", "tune"]
publish(globals())
