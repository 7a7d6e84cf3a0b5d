"""The oracle inequality holds, is tight, needs its assumptions, and exposes wrong rules."""

import numpy as np
import pytest
from hypothesis import Phase, given, target
from searching import ROUNDING, WRONG_RULES, attack, chosen, counterexample, effort, ratio
from strategies import MULTIPLIERS, Profile, ladders, profiles, profiles_without

from slope_nb.selection.assumptions import bias_envelope, kappa
from slope_nb.selection.oracle import mse_bound, oracle_bound, paper_constant
from slope_nb.selection.rules import last_accepted, monotone, select
from slope_nb.selection.sharp import rule_constant
from slope_nb.selection.worst_case import worst_ratio

EXACT = {"slope": 5, "slope++": 3 + 6**0.5, "sharp": 2 + 3**0.5}


@effort(3)
@given(profiles())
def test_slope_is_within_the_papers_constant(profile):
    found = ratio(profile, chosen(profile))
    target(min(found, 100))
    assert found <= paper_constant(kappa(profile.cnf))


@pytest.mark.parametrize("rule", EXACT)
def test_each_rule_is_within_its_exact_constant(rule):
    attack(lambda profile: chosen(profile, rule), EXACT[rule])


@pytest.mark.parametrize("name", WRONG_RULES)
def test_the_same_search_fails_a_wrong_rule(name):
    with pytest.raises(AssertionError, match="is above 5"):
        attack(WRONG_RULES[name], EXACT["slope"], phases=[Phase.generate, Phase.target])


@pytest.mark.parametrize("rule", EXACT)
def test_the_search_refutes_a_constant_that_is_a_tenth_too_small(rule):
    profile = counterexample(profiles(), lambda p: ratio(p, chosen(p, rule)) > 0.9 * EXACT[rule])
    assert ratio(profile, chosen(profile, rule)) <= EXACT[rule] * ROUNDING


@effort(4)
@given(profiles(), MULTIPLIERS)
def test_any_rule_is_within_its_constant(profile, multipliers):
    index = last_accepted(profile.estimates, profile.cnf, *multipliers)
    share = ratio(profile, index) / rule_constant(*multipliers)
    target(min(share, 100))
    assert share <= ROUNDING


@effort(0.15)
@given(MULTIPLIERS)
def test_linear_programming_finds_the_same_constant(multipliers):
    assert worst_ratio(*multipliers, rungs=3) == pytest.approx(
        rule_constant(*multipliers), rel=1e-5
    )


@pytest.mark.parametrize(
    ("rule", "bias", "cnf", "signs"),
    [
        ("slope", [0, 4], [1, 1], [1, 1]),
        ("slope++", [6**0.5 / 2 - 1 + 1e-9] * 2, [1, 0], [1, -1]),
        ("sharp", [0, 1 + 3**0.5 - 1e-9], [1, 1], [1, 1]),
        ("sharp", [(3**0.5 - 1) / 2 + 1e-9] * 2, [1, 0], [1, -1]),
    ],
)
def test_two_rungs_attain_the_exact_constant(rule, bias, cnf, signs):
    bias, cnf = np.array([bias, cnf], float)
    profile = Profile(bias, cnf, signs * bias, signs * cnf)
    assert ratio(profile, chosen(profile, rule)) == pytest.approx(EXACT[rule])


@given(profiles())
def test_slope_reaches_every_rung_whose_bias_is_below_its_width(profile):
    honest = np.flatnonzero(profile.bias * ROUNDING <= profile.cnf)
    assert chosen(profile) >= honest.max(initial=0)


@given(profiles())
def test_on_the_good_event_the_squared_error_is_within_the_mse_bound(profile):
    bound = mse_bound(profile.bias, profile.cnf, constant=5, span=0, delta=0.05)
    assert profile.estimates[chosen(profile)] ** 2 <= bound * ROUNDING


@given(ladders())
def test_the_envelopes_give_any_ladder_a_guarantee(ladder):
    means, cnf = ladder
    estimates = means + cnf * (-1) ** np.arange(len(cnf))
    error = abs(select(estimates, monotone(cnf)).value)
    assert error <= 5 * oracle_bound(bias_envelope(means, 0), monotone(cnf))


@pytest.mark.parametrize(
    "assumption",
    ["bias monotonicity", "confidence monotonicity", "bias validity", "confidence validity"],
)
def test_even_the_papers_constant_fails_without(assumption):
    def fails(p):
        return paper_constant(kappa(p.cnf)) < ratio(p, chosen(p)) < np.inf

    profile = counterexample(profiles_without(assumption), fails)
    assert ratio(profile, chosen(profile)) > 12


@pytest.mark.parametrize("name", WRONG_RULES)
def test_a_wrong_rule_fails_even_where_the_oracles_bound_is_not_zero(name):
    def caught(p):
        return 5 * ROUNDING < ratio(p, WRONG_RULES[name](p)) < np.inf

    profile = counterexample(profiles(min_rungs=3), caught)
    assert ratio(profile, chosen(profile)) <= 5 * ROUNDING
