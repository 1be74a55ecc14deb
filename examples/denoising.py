"""Denoise a 20 x 20 image with the fused Rank-LASSO, as in its paper, and write denoising.png.

The paper gives neither its image nor its noise, so this image only shares its four levels and its
43.75% of zeros. As there, the lams are those that come closest to the true image.
"""

import numpy as np
from matplotlib import pyplot

import jaxrank
from jaxrank.losses import LeastSquares, Rank
from jaxrank.penalties import L1, Fused, grid_edges

blocks = [[0, 0, 1, 1], [0, 3, 3, 0], [2, 3, 3, 0], [2, 2, 0, 0]]
truth = np.kron(blocks, np.ones((5, 5))).ravel()
y = truth + np.random.default_rng(0).normal(size=400)
X = np.eye(400)


def closest(path):
    # The rank loss ignores a shift of the whole image, and the intercept restores it.
    images = path.predict(X)
    return images[np.argmin(np.mean((images - truth) ** 2, axis=1))]


lasso = jaxrank.fit_path(
    X, y, LeastSquares(), L1(), np.linspace(3, 0.1, 15) / 400, fit_intercept=False
)
images = {"truth": (truth, None), "noisy": (y, None), "LASSO": (closest(lasso), 0.7013)}
lams = [[1e-5, fusion / 400] for fusion in (1.2, 0.8, 0.55, 0.4)]
for name, edges, published in [
    ("fused, chain", None, 0.0179),
    ("fused, both ways", grid_edges(20, 20), None),
]:
    images[name] = (
        closest(jaxrank.fit_path(X, y, Rank(), L1() + Fused(edges=edges), lams)),
        published,
    )

figure, axes = pyplot.subplots(1, len(images), figsize=(12, 2.9), layout="constrained")
for ax, (name, (image, published)) in zip(axes, images.items(), strict=True):
    error = np.mean((image - truth) ** 2)
    print(f"{name:>17}: MSE {error:.4f}" + (f" (paper: {published})" if published else ""))
    ax.imshow(image.reshape(20, 20), cmap="gray", vmin=-0.5, vmax=3.5)
    ax.set(title=f"{name}\nMSE {error:.3f}", xticks=[], yticks=[])
figure.savefig("denoising.png", dpi=80)
