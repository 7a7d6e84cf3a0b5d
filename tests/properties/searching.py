"""Helpers for tests that drive a ratio up, or that require a counterexample to be found."""

import numpy as np
from hypothesis import Phase, find, given, settings, target
from strategies import profiles

from slope_nb.selection.oracle import oracle_bound
from slope_nb.selection.rules import last_accepted, select

ROUNDING = 1 + 1e-9


def effort(times):
    "Settings for `times` as many examples as the loaded profile gives an ordinary test."
    return settings(max_examples=int(times * settings().max_examples))


def ratio(profile, index):
    "The error of rung `index` over the oracle's bound, where 0 / 0 counts as 0."
    error, bound = abs(float(profile.estimates[index])), oracle_bound(profile.bias, profile.cnf)
    return error / bound if bound else (np.inf if error else 0.0)


def counterexample(strategy, breaks):
    "An example for which `breaks` is true. Raises `NoSuchExample` if the search finds none."
    return find(strategy, breaks, settings=settings(max_examples=20_000, phases=[Phase.generate]))


def attack(rule, constant, phases=tuple(Phase)):
    "Drive up the ratio of `rule`, a function from a profile to a rung, and assert its `constant`."

    @settings(effort(12), phases=phases)
    @given(profiles())
    def within_the_constant(profile):
        found = ratio(profile, rule(profile))
        target(min(found, 100))
        assert found <= constant * ROUNDING, f"the ratio {found} is above {constant}"

    within_the_constant()


def chosen(profile, rule="slope"):
    return select(profile.estimates, profile.cnf, rule=rule).index


def neighbours_only(p):
    apart = np.abs(np.diff(p.estimates)) > 2 * (p.cnf[1:] + p.cnf[:-1])
    return int(np.argmax(np.append(apart, True)))


WRONG_RULES = {
    "half-width intervals": lambda p: last_accepted(p.estimates, p.cnf, 1, 1),
    "neighbours only": neighbours_only,
    "one rung too far": lambda p: min(chosen(p) + 1, len(p.cnf) - 1),
    "one rung short": lambda p: max(chosen(p) - 1, 0),
    "always the first": lambda p: 0,
    "always the last": lambda p: len(p.cnf) - 1,
}
