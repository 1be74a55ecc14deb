"""The estimator's parameters: their names, their checks, and nested ones such as `loss__tau`."""

import dataclasses
from numbers import Real
from typing import TYPE_CHECKING, Any

from sklearn.utils import check_random_state

from jaxrank import criteria, losses, penalties
from jaxrank._base.pytree import Component, abridged
from jaxrank._fitting.entry import read_spec
from jaxrank._fitting.results import Specification
from jaxrank._inference.observations import COV_TYPES
from jaxrank._input.accepted import VectorLike
from jaxrank._input.data import WEIGHT_KINDS
from jaxrank._input.options import require_choice, require_flag
from jaxrank._selection.choice import CRITERIA
from jaxrank._selection.folds import require_folds
from jaxrank._selection.search import TUNING_FREE, Rule
from jaxrank.losses._rank import LOCATIONS
from jaxrank.penalties._base import Labelled

if TYPE_CHECKING:
    from jaxrank.estimators._regressor import RobustRegressor

COMPONENTS = ("loss", "penalty", "solver")
NAMED: dict[str, dict[str, Any]] = {
    "loss": {
        "auto": losses.Rank(),  # `fit` may set rows aside, or find too many ties for it
        "rank": losses.Rank(),
        "lad": losses.LAD(),
        "huber": losses.Huber(),
        "least_squares": losses.LeastSquares(),
        "mm": losses.Bisquare(),  # `fit` finds its start and its scale
        "gehan": losses.Gehan([1]),  # `fit` brings the events
    },
    "penalty": {
        "auto": penalties.SCAD(),  # `fit` may find a better
        "scad": penalties.SCAD(),
        "mcp": penalties.MCP(),
        "atan": penalties.Atan(),
        "hard": penalties.Hard(),
        "l1": penalties.L1(),
        "lasso": penalties.L1(),
        "adaptive_lasso": penalties.Adaptive(penalties.L1()),
        "ridge": penalties.Ridge(),
        "elastic_net": penalties.ElasticNet(),
        "fused": penalties.Fused(),
    },
}


def read_parameters(model: "RobustRegressor") -> Specification:
    """Check every parameter of an estimator, and gather those that say what to fit."""
    for name, table in NAMED.items():
        if isinstance(given := getattr(model, name), str) and given not in table:
            raise ValueError(
                f"{name} must be an object or one of {list(table)}, not {abridged(given)}"
            )
    for name in ("leverage", "standardise", "positive", "verbose"):
        require_flag(getattr(model, name), name)
    require_choice(model.weight_kind, "weight_kind", WEIGHT_KINDS)
    require_choice(model.cov_type, "cov_type", COV_TYPES)
    require_folds(model.folds)
    loss = component_of("loss", model.loss)
    penalty = component_of("penalty", model.penalty)
    spec = read_spec(loss, penalty, model.solver, model.fit_intercept)
    if losses.Trait.LIKELIHOOD in loss.traits:
        raise ValueError(
            "RobustRegressor rescales y, which a likelihood does not allow: use jaxrank.fit, or "
            "jaxrank.fit_path and jaxrank.select"
        )
    if model.intercept is not None:
        require_choice(model.intercept, "intercept", tuple(LOCATIONS))
        spec = spec._replace(loss=loss._with_intercept(model.intercept))

    if model.positive:
        spec = spec._replace(penalty=spec.penalty + penalties.Bounds(0.0))

    lam = model.lam
    rules = [*criteria.__all__, TUNING_FREE]
    if isinstance(lam, Real) and not isinstance(lam, bool):
        penalties.L1(lam)
        if spec.penalty._terms and not spec.penalty._unset._terms:
            raise ValueError("lam is given twice: as an argument, and inside the penalty")
    elif not callable(lam) and not (isinstance(lam, str) and lam in rules):
        raise ValueError(f"lam must be a number, a function or one of {rules}, not {abridged(lam)}")
    return spec


def rule_of(model: "RobustRegressor") -> Rule:
    """`lam`, by its name if it is one of the criteria."""
    return next((name for name, rule in CRITERIA.items() if rule is model.lam), model.lam)


def chooses_penalty(model: "RobustRegressor") -> bool:
    return is_auto(model.penalty) and is_auto(rule_of(model))


def is_auto(parameter: object) -> bool:
    return isinstance(parameter, str) and parameter == "auto"


def is_mm(model: "RobustRegressor") -> bool:
    return isinstance(model.loss, str) and model.loss == "mm"


def is_censored(model: "RobustRegressor") -> bool:
    return getattr(component_of("loss", model.loss), "_events", None) is not None


def with_event(loss: losses.Loss, given: object, event: VectorLike | None) -> losses.Loss:
    """The loss, with the events that `fit` was passed. `given` is the estimator's parameter."""
    if event is None:
        if isinstance(given, str) and given == "gehan":
            raise ValueError('loss="gehan" needs the events: call fit(X, y, event=...)')
        return loss
    if not isinstance(loss, losses.Gehan):
        raise ValueError(f'event needs loss="gehan", as {given!r} would ignore the censoring')
    return losses.Gehan(event)


def read_seed(random_state: object) -> int:
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(
            "random_state must be None, a whole number from 0 to 2**32 - 1 or a "
            f"numpy.random.RandomState, not {abridged(random_state)}"
        ) from error


def component_of(name: str, value: Any) -> Any:
    return NAMED.get(name, {}).get(value, value) if isinstance(value, str) else value


def nested(name: str, value: Any) -> dict[str, Any]:
    """The fields of a component, and of the components in it, under scikit-learn's `a__b` names."""
    found: dict[str, Any] = {}
    for key, part in _fields(component_of(name, value)).items():
        found |= {f"{name}__{key}": part} | nested(f"{name}__{key}", part)
    return found


def without_nested(model: "RobustRegressor", params: dict[str, Any]) -> dict[str, Any]:
    """The parameters, with whole components in place of those such as `loss__tau`."""
    inner = [key for key in params if key.startswith(tuple(f"{name}__" for name in COMPONENTS))]
    plain = {key: value for key, value in params.items() if key not in inner}
    if "penalty__a" in inner and "penalty" not in plain and chooses_penalty(model):
        plain["penalty"] = component_of("penalty", "scad")  # at any value, so a search is fair
    for key in sorted(inner):
        name, _, path = key.partition("__")
        plain[name] = with_nested(name, plain.get(name, getattr(model, name)), path, params[key])
    return plain


def with_nested(name: str, value: Any, path: str, new: Any) -> Any:
    """`value`, with the field at this path replaced. A name stays a name if nothing changes."""
    component = component_of(name, value)
    key, _, rest = path.partition("__")
    if key not in (fields := _fields(component)):
        raise ValueError(
            f"Invalid parameter {key!r} for {name}={value!r}. Valid parameters are: {list(fields)}"
        )
    fields[key] = with_nested(f"{name}__{key}", fields[key], rest, new) if rest else new
    if isinstance(component, penalties.Sum):
        changed: Any = penalties.Sum(tuple(fields.values()))
    elif isinstance(component, Labelled) and fields[key] is not getattr(component, key):
        others = tuple(pair for pair in component._labels if pair[0] != key)
        changed = dataclasses.replace(component, **{key: fields[key]}, _labels=others)
    else:
        changed = dataclasses.replace(component, **{key: fields[key]})
    return value if changed == component else changed


def _fields(component: object) -> dict[str, Any]:
    if isinstance(component, penalties.Sum):
        return {str(place): part for place, part in enumerate(component.parts)}
    if not isinstance(component, Component):
        return {}
    names = [field.name for field in dataclasses.fields(component) if field.init]
    hidden = "_labels", *getattr(component, "row_fields", ())
    return {name: getattr(component, name) for name in names if name not in hidden}
