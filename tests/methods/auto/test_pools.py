"""What every kind of pool promises. A new kind joins by being added to KINDS."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from mfhpc.campaign.core.graph import Graph
from mfhpc.methods.auto.events import Aim
from mfhpc.methods.auto.lf.exploration import explore
from mfhpc.methods.auto.pools.chains import ChainPool
from mfhpc.methods.auto.pools.importance import LfPool, SurrogatePool
from mfhpc.methods.auto.pools.proposal import Proposal
from mfhpc.methods.auto.selection import choose
from mfhpc.store.history import pack_decision, unpack_decision
from mfhpc.surrogates.protocol import FAILURE
from tests.conftest import QUICK
from tests.methods.calibration import complete
from tests.support import study_of, vectorised

INDEX, ROUNDS, RUNS, POINTS, SEEDS = 2.5, 4, 10, 1500, 120
AIM = Aim([FAILURE])


def g(u):
    return INDEX - u[:, 0]


def predict(points, rows=None, reach=None):
    """Stands for a surrogate that is exact."""
    margins = g(points.u)[:, None]
    return SimpleNamespace(
        probability=lambda event: 1.0 * (g(points.u) <= 0), margins=lambda: margins
    )


async def surrogate_pool(context):
    return SurrogatePool(context, QUICK, (), Proposal(context, QUICK))


async def lf_pool(context):
    return LfPool(context, QUICK, ("lf",), Proposal(context, QUICK))


async def chain_pool(context):
    return ChainPool(context, QUICK, await explore(context, "lf", 1000, spend_all=False))


KINDS = [surrogate_pool, lf_pool, chain_pool]
pytestmark = [pytest.mark.parametrize("kind", KINDS), pytest.mark.xdist_group("pools")]


async def campaign(kind, context):
    """Takes a pool through its rounds, as the loop does, and notes what it gave."""
    pool, rng, rounds = await kind(context), context.rng("test"), []
    before = context.calls["lf"]
    for k in range(ROUNDS):
        density = await pool.extend(f"{k}", RUNS, POINTS * len(pool.lf_models), k == ROUNDS - 1)
        rounds.append((candidates := pool.candidates(), density))
        record = pool.refit(rng, candidates, predict(candidates.points), predict, AIM)
        pool.adopt(unpack_decision(pack_decision("", record)), candidates.points.u[:RUNS])
    await pool.finish("last", predict, AIM)
    samples = list(pool.samples(rng))
    return SimpleNamespace(
        pool=pool,
        rounds=rounds,
        samples=samples,
        for_answers=pool.for_answers(rng, 4000, predict, AIM),
        calls=context.calls["lf"] - before,
    )


@functools.cache
def campaigns(kind):
    models = vectorised(g), vectorised(lambda x: g(x) - 0.1, 0.001)
    graphs = (Graph(study_of(*models, "auto", 100, 3, seed)) for seed in range(SEEDS))
    return [complete(graph, campaign(kind, graph)) for graph in graphs]


def assert_unbiased(values, truth):
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    assert error < 0.02 * truth  # So a bias of 10 % would show.
    assert np.mean(values) == pytest.approx(truth, abs=3.5 * error)


def failing(pool):
    return 1.0 * (g(pool.points.u) <= 0)


@pytest.mark.parametrize(
    "pick",
    [lambda c: c.samples[0], lambda c: c.samples[-1], lambda c: c.for_answers],
    ids=["first", "last", "for answers"],
)
def test_each_sample_estimates_a_mean_with_the_variance_that_it_claims(kind, pick):
    samples = list(map(pick, campaigns(kind)))
    sums = [sample.weights @ failing(sample) for sample in samples]
    assert_unbiased(sums, special.ndtr(-INDEX))
    assert_unbiased([sample.weights.sum() for sample in samples], 1)
    claimed = np.mean([sample.variance(failing(sample))[0] for sample in samples])
    assert 0.5 < np.var(sums, ddof=1) / claimed < 1.7


def test_runs_that_are_chosen_from_it_have_the_intensity_that_is_claimed(kind):
    """The weights of the HF runs rest on this."""
    last, rng, sums = [c.rounds[-1] for c in campaigns(kind)], np.random.default_rng(0), []
    assert_unbiased([pool.weights @ failing(pool) for pool, _ in last], special.ndtr(-INDEX))
    for pool, density in last:
        (factor,), chosen = choose(rng, len(pool.weights) // 10, pool, density, None, [], None)
        sums.append((g(chosen.u) <= 0) @ (1 / (factor * density(chosen))))
    assert_unbiased(sums, special.ndtr(-INDEX))


def test_it_comes_to_be_aimed_at_failure(kind):
    shares = [failing(c.rounds[-1][0]).mean() for c in campaigns(kind)]
    assert min(shares) > 4 * special.ndtr(-INDEX)


def test_each_point_has_the_results_of_its_lf_models(kind):
    done = campaigns(kind)[0]
    for sample in (*done.samples, done.rounds[-1][0]):
        assert tuple(sample.points.lf) == done.pool.lf_models
        for margins in sample.points.lf.values():
            np.testing.assert_allclose(margins[:, 0], g(sample.points.u) - 0.1)


def test_it_runs_the_points_that_it_was_granted_and_no_more(kind):
    for done in campaigns(kind):
        granted = ROUNDS * POINTS * len(done.pool.lf_models)
        assert 0.95 * granted <= done.calls <= granted + ROUNDS * RUNS * bool(granted)
