"""A CPU passes kinks one at a time, and must stop where a sort of them all would."""

import jax
import numpy as np

from jaxrank.solvers._steps import simplex


def test_both_long_steps_stop_where_the_gain_runs_out(x64):
    rng = np.random.default_rng(0)
    for trial in range(200):
        distance = np.round(rng.exponential(size=70), trial % 4)  # rounding makes ties
        distance[rng.random(70) < (0.2, 0.9, 1)[trial % 3]] = np.inf
        climb = rng.random(70)
        gain = 16 * rng.random()
        sign = rng.choice([-1.0, 1], 70)
        ahead = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
        ahead = ahead[: simplex.LOOKAHEAD]
        for long_step in (simplex._pass_at_once, simplex._pass_in_turn):
            stop = jax.jit(long_step)(distance, climb, np.full(70, gain), sign)
            if not len(ahead):
                assert distance[stop.term] == np.inf
                continue
            passed = min(np.sum(np.cumsum(climb[ahead]) < gain), len(ahead) - 1)
            assert stop.term == ahead[passed]
            np.testing.assert_allclose(stop.climbed, climb[ahead[:passed]].sum(), atol=1e-12)
            assert set(np.flatnonzero(stop.sign != sign)) == set(ahead[:passed])


def test_a_bend_that_is_only_rounding_ends_no_step(x64):
    """With no kink ahead the programme is unbounded, and its start is all that can be trusted."""
    rates = jax.numpy.array([[1e-17, 1.0]])
    zeros = jax.numpy.zeros(2)
    held = jax.numpy.full(1, simplex.NO_TERM, np.int32)
    start = simplex.Tableau(rates, zeros, zeros + 1, zeros.at[1].set(1), held)
    end = simplex.minimise(start, zeros, zeros.at[0].set(1), 10)[0]
    assert not end.residual.any()
