"""The papers' metrics. Each maps `(fit, sample)` to a number, and so must one of your own."""

import jax.numpy as jnp
from jax import Array

from jaxrank._fitting.results import Fit
from jaxrank._numerics.elementary import divide
from jaxrank.simulation._designs import Sample

__all__ = [
    "amad",
    "correct_fit",
    "correct_zeros",
    "fnr",
    "fpr",
    "incorrect_zeros",
    "model_error",
    "mse",
    "rmspe",
]


def correct_zeros(fit: Fit, sample: Sample) -> Array:
    """How many true zeros are estimated as zero."""
    return _count(fit, (fit.coef == 0) & (_need(sample, "coef") == 0))


def incorrect_zeros(fit: Fit, sample: Sample) -> Array:
    """How many true signals are estimated as zero."""
    return _count(fit, (fit.coef == 0) & (_need(sample, "coef") != 0))


def correct_fit(fit: Fit, sample: Sample) -> Array:
    """One if the support is exactly right, else zero."""
    return _count(fit, jnp.all((fit.coef == 0) == (_need(sample, "coef") == 0)))


def fpr(fit: Fit, sample: Sample) -> Array:
    """The false positive rate: the share of true zeros that are kept."""
    zeros = _count(fit, _need(sample, "coef") == 0)
    return divide(zeros - correct_zeros(fit, sample), zeros)


def fnr(fit: Fit, sample: Sample) -> Array:
    """The false negative rate: the share of true signals that are dropped."""
    return divide(incorrect_zeros(fit, sample), _count(fit, _need(sample, "coef") != 0))


def model_error(fit: Fit, sample: Sample) -> Array:
    """`(b - b_true) @ covariance @ (b - b_true)`. For its median ratio, see `Results`."""
    error = fit.coef - _need(sample, "coef")
    return error @ _need(sample, "covariance") @ error


def mse(fit: Fit, sample: Sample) -> Array:
    """The mean squared error of the coefficients."""
    return jnp.mean((fit.coef - _need(sample, "coef")) ** 2)


def amad(fit: Fit, sample: Sample) -> Array:
    """The mean of `abs(x @ (b - b_true))` over the test rows."""
    return jnp.mean(jnp.abs(_need(sample, "X_test") @ (fit.coef - _need(sample, "coef"))))


def rmspe(fit: Fit, sample: Sample) -> Array:
    """The root mean square of `y - x @ b` over the test rows. As in its paper, no intercept."""
    return jnp.sqrt(jnp.mean((_need(sample, "y_test") - _need(sample, "X_test") @ fit.coef) ** 2))


def _count(fit: Fit, mask: Array) -> Array:
    """NaN for a failed fit, whose NaN coefficients would otherwise count as non-zero."""
    return jnp.where(jnp.isnan(fit.coef).any(), jnp.nan, jnp.sum(mask, dtype=fit.coef.dtype))


def _need(sample: Sample, field: str) -> Array:
    if (value := getattr(sample, field)) is None:
        raise ValueError(f"this metric needs Sample.{field}, which the design leaves out")
    return value
