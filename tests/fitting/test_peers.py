"""The mapping of lam to other packages that the docs state."""

import shutil
import subprocess

import numpy as np
import pytest
import skglm
from oracles import make_data
from sklearn import linear_model

import jaxrank
from jaxrank.losses import Huber, LeastSquares, Quantile, Rank
from jaxrank.penalties import L1, SCAD, ElasticNet, Ridge

X, Y = make_data(41, 6)


@pytest.mark.parametrize(
    ("peer", "loss", "penalty"),
    [
        (linear_model.Lasso(0.2, tol=1e-12), LeastSquares(), ElasticNet(0.2, 1)),
        (
            linear_model.ElasticNet(0.2, l1_ratio=0.3, tol=1e-12),
            LeastSquares(),
            ElasticNet(0.2, 0.3),
        ),
        (linear_model.Ridge(5), LeastSquares(), Ridge(5 / 41)),
        (linear_model.QuantileRegressor(quantile=0.3, alpha=0.05), Quantile(0.3), L1(0.05)),
        (
            skglm.GeneralizedLinearEstimator(
                skglm.datafits.Huber(1.0),
                skglm.penalties.L1(0.1),
                skglm.solvers.AndersonCD(tol=1e-12),
            ),
            Huber(1.0),
            L1(0.1),
        ),
    ],
    ids=["lasso", "elastic net", "ridge", "quantile", "huber"],
)
def test_python_peers(peer, loss, penalty):
    np.testing.assert_allclose(
        jaxrank.fit(X, Y, loss, penalty).coef, peer.fit(X, Y).coef_, atol=1e-7
    )


@pytest.mark.parametrize(
    ("package", "slopes", "loss", "penalty"),
    [
        (
            "glmnet",
            "glmnet(X, y, lambda=0.2, standardize=FALSE, thresh=1e-20)$beta[, 1]",
            LeastSquares(),
            L1(0.2) + Ridge(0),
        ),
        (
            "glmnet",
            "glmnet(X, y, alpha=0.3, lambda=0.2, standardize=FALSE, thresh=1e-20)$beta[, 1]",
            LeastSquares(),
            L1(0.3 * 0.2) + Ridge(0.7 * 0.2 / Y.std()),
        ),
        ("quantreg", "rq.fit.lasso(cbind(1, X), y, 0.3, 4)$coef[-1]", Quantile(0.3), L1(4 / 82)),
        (
            "quantreg",
            "{k <- combn(41, 2); rq.fit.fnb(rbind(X[k[1, ], ] - X[k[2, ], ], 90 * diag(6)),"
            " c(y[k[1, ]] - y[k[2, ]], numeric(6)))$coef}",
            Rank(),
            L1(90 / 41**2),
        ),
        (
            "ncvreg",
            "ncvfit(std(X), y - mean(y), penalty='SCAD', lambda=0.2, eps=1e-12)$beta",
            LeastSquares(),
            SCAD(0.2),
        ),
    ],
    ids=["lasso", "elastic net", "quantile", "pairs", "scad"],
)
def test_r_peers(package, slopes, loss, penalty, tmp_path):
    run = lambda code: subprocess.run(["Rscript", "-e", code], capture_output=True, cwd=tmp_path)
    if not shutil.which("Rscript") or run(f"library({package})").returncode:
        pytest.skip(f"R's {package} is not installed")
    np.savetxt(tmp_path / "data", np.c_[Y, X])
    setup = f"library({package}); d <- as.matrix(read.table('data')); y <- d[, 1]; X <- d[, -1]"
    expected = np.array(run(f"{setup}; cat({slopes})").stdout.split(), float)
    design = (X - X.mean(axis=0)) / X.std(axis=0) if package == "ncvreg" else X
    np.testing.assert_allclose(jaxrank.fit(design, Y, loss, penalty).coef, expected, atol=1e-5)
