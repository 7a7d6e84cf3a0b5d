"""The public estimators equal their definitions, and have the symmetries that those imply."""

import numpy as np
import plain_loops
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searching import effort
from strategies import LOGS, SEEDS, discrete_logs, episode_logs, fractions, typical_logs

import slope_nb as sl

every_kind = pytest.mark.parametrize("kind", LOGS)


def evaluate(kind, columns, options):
    return getattr(sl, f"evaluate_{kind}")(**columns, **options, rule="slope")


def close(expected):
    return pytest.approx(np.asarray(expected), rel=1e-7, abs=1e-7)


def ladder(result, scale=1):
    return result.candidates[["estimate", "stderr"]].to_numpy().T / scale


@every_kind
@given(data=st.data())
def test_the_fast_estimator_equals_a_plain_loop(kind, data):
    columns, options = data.draw(LOGS[kind])
    expected = getattr(plain_loops, kind)(columns, **options)
    terms = np.array(list(expected.values()))
    result = evaluate(kind, columns, options)
    estimates, stderr = ladder(result)
    assert [np.max(p) for p in result.candidates.parameter] == list(expected)
    assert estimates == close(terms.mean(axis=1))
    assert stderr == close(terms.std(axis=1, ddof=1) / np.sqrt(terms.shape[1]))


@every_kind
@effort(0.4)
@given(data=st.data(), seed=SEEDS)
def test_the_order_of_rows_does_not_matter(kind, data, seed):
    columns, options = data.draw(LOGS[kind])
    order = np.random.default_rng(seed).permutation(len(columns["reward"]))
    before = evaluate(kind, columns, options)
    after = evaluate(kind, {name: column[order] for name, column in columns.items()}, options)
    assert ladder(after) == close(ladder(before))
    assert after.value == close(before.value)


@every_kind
@effort(0.4)
@given(data=st.data(), power=st.integers(-30, 30), sign=st.sampled_from([1, -1]))
def test_the_answer_follows_the_rewards_unit(kind, data, power, sign):
    columns, options = data.draw(LOGS[kind])
    scale = sign * 2.0**power
    scaled = {name: scale * columns[name] for name in {"reward", "q", "v"} & set(columns)}
    before, after = evaluate(kind, columns, options), evaluate(kind, columns | scaled, options)
    assert ladder(after, np.array([[scale], [abs(scale)]])) == close(ladder(before))
    assert after.value / scale == close(before.value)


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
@effort(0.4)
@given(data=st.data(), shift=fractions(-100, 100, 4))
def test_a_normalised_or_doubly_robust_answer_follows_a_shift(kind, data, shift):
    columns, options = data.draw(LOGS[kind])
    options["normalize"] |= "q" not in columns
    shifted = {name: shift + columns[name] for name in {"reward", "q", "v"} & set(columns)}
    before, after = evaluate(kind, columns, options), evaluate(kind, columns | shifted, options)
    assert ladder(after) - [[shift], [0]] == pytest.approx(ladder(before), abs=1e-5)


def shifted_episodes(columns, shift, discount):
    "The log with `shift` added to every reward, and what that adds to the return."
    to_come = shift * (discount ** np.arange(columns["reward"].shape[1])).cumsum()[::-1]
    moved = {name: columns[name] + to_come for name in {"q", "v"} & set(columns)}
    return columns | moved | {"reward": columns["reward"] + shift}, to_come[0]


@effort(0.4)
@given(episode_logs(models=["qv"]), fractions(-100, 100, 4))
def test_a_doubly_robust_return_follows_a_shift(log, shift):
    columns, options = log
    moved, gain = shifted_episodes(columns, shift, options["discount"])
    before, after = evaluate("episodes", columns, options), evaluate("episodes", moved, options)
    assert ladder(after) - [[gain], [0]] == pytest.approx(ladder(before), abs=1e-5)


@every_kind
@effort(0.3)
@given(data=st.data(), seed=SEEDS, shift=st.floats(-100, 100), scale=st.floats(1e-3, 1e3))
def test_the_default_answer_follows_the_rewards_in_any_order_of_rows(
    kind, data, seed, shift, scale
):
    columns, function = data.draw(typical_logs(kind)), getattr(sl, f"evaluate_{kind}")
    outcomes = {"reward", "q", "v"} & set(columns)
    if kind == "episodes":
        moved, gain = shifted_episodes(columns, shift, discount=1)
    else:
        moved, gain = columns | {name: columns[name] + shift for name in outcomes}, shift
    moved |= {name: scale * moved[name] for name in outcomes}
    order = np.random.default_rng(seed).permutation(len(columns["reward"]))
    before, after = function(columns), function({k: column[order] for k, column in moved.items()})
    found = np.array([after.value, *after.interval]) / scale - gain
    assert found == pytest.approx([before.value, *before.interval], rel=1e-5, abs=1e-5)


@effort(0.5)
@given(episode_logs(), SEEDS)
def test_a_shuffled_table_of_unequal_episodes_equals_a_plain_loop(log, seed):
    (columns, options), rng = log, np.random.default_rng(seed)
    n, steps = columns["reward"].shape
    live = np.arange(steps) < np.append(steps, rng.integers(1, steps + 1, n - 1))[:, None]
    padded = {k: np.where(live, column, "propensity" in k) for k, column in columns.items()}
    terms = np.array(list(plain_loops.episodes(padded, **options).values()))

    episode, step = rng.permutation(np.argwhere(live)).T
    table = {name: column[episode, step] for name, column in columns.items()}
    result = evaluate("episodes", table | {"episode": episode, "step": step}, options)
    assert ladder(result) == close([terms.mean(axis=1), terms.std(axis=1, ddof=1) / np.sqrt(n)])


@effort(0.4)
@given(LOGS["continuous"], st.integers(-10, 10), st.integers(-100, 100))
def test_the_actions_unit_and_origin_do_not_matter(log, power, origin):
    columns, options = log
    unit = 2.0**power
    moved = {name: origin + unit * columns[name] for name in ("action", "target_action")}
    moved["propensity"] = columns["propensity"] / unit ** columns["action"].shape[1]
    regridded = {
        "bandwidths": [unit * h for h in options["bandwidths"]],
        "bounds": options["bounds"] and (origin, origin + unit),
    }
    after = evaluate("continuous", columns | moved, options | regridded)
    assert ladder(after) == close(ladder(evaluate("continuous", columns, options)))


@effort(0.5)
@given(discrete_logs())
def test_an_infinite_threshold_gives_ips_or_dr(log):
    columns, options = log
    x = columns["target_propensity"] / columns["propensity"]
    correction = x @ (columns["reward"] - columns.get("q", 0))
    correction /= x.sum() if options["normalize"] else len(x)
    first = ladder(evaluate("discrete", columns, options | {"thresholds": [1, np.inf]}))[0, 0]
    assert first == close(np.mean(columns.get("v", 0)) + correction)


@effort(0.5)
@given(episode_logs(models=["qv"]))
def test_the_ends_of_the_horizon_ladder_are_ips_dr_wdr_and_the_direct_model(log):
    columns, options = log
    r, q, v, gamma = columns["reward"], columns["q"], columns["v"], options["discount"]
    p = columns["target_propensity"] / columns["propensity"]
    rho, discounts = p.cumprod(axis=1), gamma ** np.arange(r.shape[1])

    def estimates(normalize, without=""):
        kept = {name: column for name, column in columns.items() if name not in set(without)}
        return ladder(evaluate("episodes", kept, options | {"normalize": normalize}))[0]

    dr = 0
    for h in reversed(range(r.shape[1])):
        dr = v[:, h] + p[:, h] * (r[:, h] + gamma * dr - q[:, h])
    w = rho / rho.sum(axis=0)
    w_before = np.c_[np.full(len(w), 1 / len(w)), w[:, :-1]]
    wdr = np.sum(discounts * (w * r - w * q + w_before * v))

    assert estimates(False, without="qv")[0] == close(np.mean(rho * r @ discounts))
    assert estimates(False)[[0, -1]] == close([dr.mean(), v[:, 0].mean()])
    assert estimates(True)[[0, -1]] == close([wdr, v[:, 0].mean()])
