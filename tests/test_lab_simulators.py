"""Each simulator's log, propensities and true value must agree with one another."""

import numpy as np
import pytest

import slope_nb as sl
from slope_nb.lab.bandit import LOGGERS, BanditCondition, bandit_log
from slope_nb.lab.domains import graph, gridworld, gridworld_policy, hybrid, static_policy
from slope_nb.lab.episodic import EpisodicCondition, episodic_log
from slope_nb.lab.mdp import MDP
from slope_nb.lab.mountain_car import car_episodes, car_value

DOMAINS = {
    "graph": (graph(), static_policy(0.7), static_policy(0.8)),
    "po-graph": (graph(aliased=True, noisy=True), static_policy(0.7), static_policy(0.8)),
    "late": (graph(sparse=True, late=True), static_policy(0.7), static_policy(0.8)),
    "gridworld": (gridworld(), gridworld_policy(0.3), gridworld_policy(0.2)),
    "slippery": (gridworld(0.2), gridworld_policy(0.3), gridworld_policy(0.2)),
    "hybrid": (hybrid()[0], np.full((6, 2), 0.5), np.tile([0.45, 0.55], (6, 1))),
}


def no_model(reward, **_):
    return {"q": 0 * reward, "v": 0 * reward}


def weighted_returns(episodes):
    log = episodes.arguments(no_model)
    rho = np.cumprod(log["target_propensity"] / log["propensity"], axis=1)
    return rho * log["reward"] @ log["discount"] ** np.arange(rho.shape[1])


def errors_from(sample, value):
    return abs(sample.mean() - value) / (sample.std() / len(sample) ** 0.5)


@pytest.mark.parametrize("name", DOMAINS)
def test_importance_weighting_finds_the_targets_exact_value(name):
    mdp, logging, target = DOMAINS[name]
    returns = weighted_returns(mdp.sample(logging, target, 20_000, np.random.default_rng(0)))
    assert errors_from(returns, mdp.value(target)) < 4 < errors_from(returns, mdp.value(logging))


def test_importance_weighting_finds_mountain_cars_value():
    returns = weighted_returns(car_episodes(0.1, 0.05, 10_000, np.random.default_rng(0)))
    assert errors_from(returns, car_value(0.05)) < 4 < errors_from(returns, car_value(0.1))


@pytest.mark.parametrize("logging", LOGGERS)
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_narrow_kernel_finds_the_bandits_value(logging, dimension):
    condition = BanditCondition("quadratic", 3, "boxcar", "tree", logging, 100_000, dimension)
    log, truth = bandit_log(condition, 0)
    rung = sl.evaluate_continuous(**log, bandwidths=[0.03], rule="slope").candidates.iloc[0]
    assert abs(rung.estimate - truth) < 4 * rung.stderr + 0.005
    inverse = 1 / log["propensity"]  # its mean is the volume of the action space
    assert abs(inverse.mean() - 1) <= 4 * inverse.std() / len(inverse) ** 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BanditCondition(logging="hostile"), "logging='hostile'"),
        (lambda: BanditCondition(n=0), "n=0"),
        (lambda: bandit_log(BanditCondition(reward="cubic"), 0), "reward='cubic'"),
        (lambda: EpisodicCondition("Maze", 10), "domain='Maze'"),
        (lambda: EpisodicCondition("Gridworld", 10, variants=("sparse",)), "variants='sparse'"),
        (lambda: episodic_log(EpisodicCondition("Graph", 10, 1.2, 0.5), 0), "logging"),
        (lambda: EpisodicCondition("Mountain Car", 10, 0.1, 2), "target=2"),
        (lambda: MDP(np.ones((2, 1, 2)), np.zeros(2), np.array([1.0, 0]), 3), "`transition`"),
    ],
)
def test_impossible_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
