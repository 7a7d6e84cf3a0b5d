"""What a selection rule must and must not depend on."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from searching import effort
from strategies import fractions, ladders

import slope_nb as sl
from slope_nb.selection.assumptions import kappa, monotonicity_violations
from slope_nb.selection.rules import RULES, monotone

NAMES = st.sampled_from(list(RULES))


@effort(3)
@given(ladders())
def test_the_pairwise_and_intersection_forms_agree(ladder):
    estimates, cnf = ladder
    low, high = estimates - 2 * cnf, estimates + 2 * cnf
    meeting = [k for k in range(len(cnf)) if max(low[: k + 1]) <= min(high[: k + 1])]
    choice = sl.select(estimates, cnf)
    assert (choice.index, choice.value) == (max(meeting), estimates[max(meeting)])


@given(ladders(), NAMES, fractions(-1000, 1000, 4), st.integers(-30, 30), st.sampled_from([1, -1]))
def test_selection_follows_a_shift_a_scale_and_a_reflection(ladder, rule, shift, power, sign):
    estimates, cnf = ladder
    scale = sign * 2.0**power
    before = sl.select(estimates, cnf, rule=rule)
    after = sl.select(scale * (estimates + shift), abs(scale) * cnf, rule=rule)
    assert (after.index, after.value) == (before.index, scale * (before.value + shift))


@given(ladders(), NAMES, st.integers(1, 10))
def test_cutting_the_ladder_only_caps_the_choice(ladder, rule, kept):
    estimates, cnf = ladder
    whole = sl.select(estimates, cnf, rule=rule).index
    assert sl.select(estimates[:kept], cnf[:kept], rule=rule).index == min(whole, kept - 1)


@given(ladders(), NAMES)
def test_raised_widths_are_monotone_minimal_and_never_stop_the_rule_sooner(ladder, rule):
    estimates, cnf = ladder
    raised = monotone(cnf)
    assert raised.tolist() == [max(cnf[k:]) for k in range(len(cnf))]
    assert (
        sl.select(estimates, raised, rule=rule).index >= sl.select(estimates, cnf, rule=rule).index
    )


@given(ladders())
def test_the_check_names_exactly_the_rungs_out_of_order(ladder):
    bias, cnf = np.abs(ladder)
    later = range(1, len(cnf))
    expected = [("bias monotonicity", k) for k in later if bias[k] < bias[k - 1]]
    expected += [("confidence monotonicity", k) for k in later if cnf[k] > cnf[k - 1]]
    assert monotonicity_violations(bias, cnf) == expected


@given(ladders())
def test_kappa_is_the_largest_constant_that_works(ladder):
    cnf = monotone(ladder[1])
    found = kappa(cnf)
    assert ((found - 1e-12) * cnf[:-1] <= cnf[1:]).all()
    assert found == 1 or ((found + 1e-9) * cnf[:-1] > cnf[1:]).any()
