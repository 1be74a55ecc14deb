"""A sparse design gives the dense answer, whether it is made dense or not."""

import pickle

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxrank
from jaxrank._numerics import sparse as designs
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LAD, Gehan, Huber, LeastSquares, Logistic, Rank
from jaxrank.penalties import L1, SCAD, Bounds, ElasticNet, Fused, GroupLasso, Ridge

N, P = 60, 300
RNG = np.random.default_rng(0)
DENSE = RNG.normal(2, size=(N, P)) * (RNG.random((N, P)) < 0.2)
DENSE[:, 3], DENSE[:, 4], DENSE[:, 5] = 0.1, 0, 1e4 + RNG.normal(size=N)
Y = DENSE[:, [0, 1, 5]] @ [2, -2, 1] + 0.3 * RNG.standard_t(3, N)
WEIGHTS = np.arange(N) % 4 + 0.0
X = sparse.csc_array(DENSE)
slow = lambda *case: pytest.param(*case, marks=pytest.mark.slow)


@pytest.fixture
def kept_sparse(monkeypatch):
    monkeypatch.setattr(designs, "MOST_DENSE", 0)


@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse.lil_array, sparse.dok_array])
def test_a_small_design_is_made_dense(form):
    fit = jaxrank.fit(form(DENSE[:, :8]), Y, LeastSquares(), L1(0.1))
    assert np.array_equal(fit.coef, jaxrank.fit(DENSE[:, :8], Y, LeastSquares(), L1(0.1)).coef)
    np.testing.assert_allclose(fit.predict(form(DENSE[:, :8])), fit.predict(DENSE[:, :8]))


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        (LeastSquares(), L1()),
        slow(Rank(), SCAD()),
        slow(Huber(), ElasticNet() + Bounds(-1.0)),
        slow(LAD(), GroupLasso(groups=np.arange(P) // 3)),
        slow(Logistic(), L1()),
        slow(Gehan(np.arange(N) % 5 > 0), L1()),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
def test_a_path_and_its_choice_are_the_dense_ones(loss, penalty, kept_sparse):
    y = np.median(Y) < Y if isinstance(loss, Logistic) else Y
    options = {"num_lams": 6, "min_ratio": 0.2, "sample_weight": WEIGHTS}
    ours, dense = (jaxrank.fit_path(at, y, loss, penalty, **options) for at in (X, DENSE))
    assert ours.converged.all() and ours.coef[-1].any() and not ours.coef[:, 3:5].any()
    np.testing.assert_allclose(ours.lams, dense.lams, rtol=1e-7)
    np.testing.assert_allclose(ours.objective, dense.objective, rtol=1e-7)
    np.testing.assert_allclose(ours.predict(X), ours.predict(DENSE), atol=1e-9)
    scores = [jaxrank.criteria.auto(ours, at, y) for at in (X, DENSE)]
    np.testing.assert_allclose(*scores, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_folds_batches_gradients_and_float32(kept_sparse, x64):
    path = jaxrank.fit_path(X, Y, Huber(1.0), L1(), [0.3, 0.1])
    folds = [jaxrank.cross_validate(path, at, Y).mean for at in (X, DENSE)]
    np.testing.assert_allclose(*folds, rtol=1e-6)

    def gradients(design):
        size = lambda y: jaxrank.fit(design, y, Huber(1.0), L1(0.1)).predict(design)[0]
        return jax.vmap(jax.grad(size))(np.stack([Y, -Y]))

    np.testing.assert_allclose(gradients(X), gradients(DENSE), atol=1e-7)
    single = jaxrank.fit(X[:, 6:].astype("f"), Y.astype("f") - 1e4, Huber(1.0), L1(0.2))
    double = jaxrank.fit(DENSE[:, 6:], Y, Huber(1.0), L1(0.2))
    assert single.coef.dtype == np.float32
    np.testing.assert_allclose(single.objective, double.objective, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
def test_the_estimator_gives_the_dense_answer(kept_sparse):
    ours, dense = (RobustRegressor("huber", "scad").fit(at, Y, WEIGHTS) for at in (X, DENSE))
    assert np.flatnonzero(ours.coef_).tolist() == [0, 1, 5]
    np.testing.assert_allclose(ours.predict(X), dense.predict(DENSE), atol=1e-5)
    restored = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(restored.standard_errors_, dense.standard_errors_, rtol=1e-4)
    assert RobustRegressor("huber").fit(X, Y, WEIGHTS).penalty_ == "scad"


def test_what_cannot_stay_sparse_is_refused_with_its_memory():
    huge, y = sparse.eye_array(20_000, 200_000), np.zeros(20_000)
    for call in [
        lambda: jaxrank.fit(huge, y, LAD()),
        lambda: jaxrank.fit(huge, y, LAD(), Ridge(1.0)),
        lambda: jaxrank.fit(huge, y, LAD(), Fused(1.0)),
        lambda: jaxrank.fit(huge, y, Rank(), L1(1.0), fit_intercept=False),
        lambda: jaxrank.leverage_weights(huge),
        lambda: RobustRegressor("mm").fit(huge, y),
    ]:
        with pytest.raises(ValueError, match=r"cannot keep X sparse.* 256\.0 GB"):
            call()
    with pytest.raises(ValueError, match=r"NaN\) at row 2, column 7"):
        jaxrank.fit(sparse.coo_array(([np.nan], ([2], [7])), huge.shape), y, LAD(), L1(1.0))
