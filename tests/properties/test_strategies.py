"""The strategies keep their promises, and reach the corners that the other tests rely on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_loops import trajectories
from searching import counterexample, effort
from strategies import MULTIPLIERS, profiles, profiles_without, worlds

from slope_nb.selection.assumptions import monotonicity_violations, validity_violations
from slope_nb.selection.sharp import rule_constant

ASSUMPTIONS = [f"{a} {b}" for a in ("bias", "confidence") for b in ("validity", "monotonicity")]
CORNERS = {
    "one rung": lambda p: len(p.cnf) == 1,
    "eight rungs": lambda p: len(p.cnf) == 8,
    "tied widths": lambda p: ((np.diff(p.cnf) == 0) & (p.cnf[1:] > 0)).any(),
    "tied biases": lambda p: ((np.diff(p.bias) == 0) & (p.bias[1:] > 0)).any(),
    "a zero width after a positive one": lambda p: p.cnf[0] > 0 == p.cnf[-1],
    "all widths zero": lambda p: not p.cnf.any(),
    "tiny scale": lambda p: p.cnf[0] == 1e-9,
    "huge scale": lambda p: p.cnf[0] == 1e9,
    "no rung with bias below width": lambda p: (p.bias > p.cnf).all() and p.cnf.all(),
    "every deviation on its edge": lambda p: (
        len(p.cnf) > 2 and p.cnf.all() and (np.abs(p.deviations) == p.cnf).all()
    ),
}


def broken(p):
    rounding = np.spacing(np.abs(p.estimates))
    found = validity_violations(p.estimates, p.means, 0, p.bias, p.cnf + rounding)
    return {violation.assumption for violation in found + monotonicity_violations(p.bias, p.cnf)}


@given(profiles())
def test_profiles_meet_every_assumption(profile):
    assert broken(profile) == set()


@pytest.mark.parametrize("corner", CORNERS)
def test_profiles_reach(corner):
    assert broken(counterexample(profiles(), CORNERS[corner])) == set()


@pytest.mark.parametrize("assumption", ASSUMPTIONS)
@effort(0.3)
@given(data=st.data())
def test_dropping_one_assumption_keeps_the_others(assumption, data):
    assert broken(data.draw(profiles_without(assumption))) <= {assumption}


@given(MULTIPLIERS)
def test_multipliers_have_a_finite_constant_that_is_never_below_the_best(multipliers):
    assert 2 + 3**0.5 - 1e-12 <= rule_constant(*multipliers) < np.inf


@effort(0.5)
@given(worlds())
def test_worlds_give_distributions_with_overlap(world):
    log, chances = trajectories(world, world.model_shares)
    weights = (log["target_propensity"] / log["propensity"]).prod(axis=1)
    assert chances.sum() == pytest.approx(1)
    assert chances @ weights == pytest.approx(1)
    assert (
        world.reward_range[0] <= world.reward.min() <= world.reward.max() <= world.reward_range[1]
    )
