"""Arguments in memory pair up as their owner meant, or are refused."""

from datetime import time

import example_logs
import numpy as np
import pandas as pd
import pytest

import slope_nb as sl

LOG = pd.DataFrame(example_logs.discrete(200))
PLANE = pd.DataFrame(np.random.default_rng(0).random((500, 3)), columns=["x", "y", "reward"])
SWAPPED = pd.Series({"y": 0.8, "x": 0.2})


def test_a_reordered_series_inside_a_mapping_is_refused_only_if_used():
    shuffled = LOG.target_propensity.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="target_propensity and reward .* different orders"):
        sl.evaluate_discrete(dict(LOG) | {"target_propensity": shuffled})
    assert sl.evaluate_discrete(dict(LOG) | {"unused": shuffled}) == sl.evaluate_discrete(LOG)


def test_indexes_that_partly_overlap_are_refused_and_unrelated_ones_pair_by_position():
    with pytest.raises(ValueError, match="target_propensity and data"):
        sl.evaluate_discrete(LOG.iloc[1:], target_propensity=LOG.target_propensity.iloc[:-1])
    for index in (LOG.index + 1000, pd.MultiIndex.from_arrays([LOG.index, LOG.index])):
        target = LOG.target_propensity.set_axis(index)
        assert sl.evaluate_discrete(LOG, target_propensity=target) == sl.evaluate_discrete(LOG)


@pytest.mark.parametrize("action", [["x", "y"], PLANE[["x", "y"]]])
@pytest.mark.parametrize("target", [SWAPPED, pd.DataFrame(dict(SWAPPED), PLANE.index)])
def test_an_actions_dimensions_in_another_order_are_refused(action, target):
    with pytest.raises(ValueError, match="target_action and action .* column labels"):
        sl.evaluate_continuous(PLANE, action=action, target_action=target, propensity=1)
    values = [
        sl.evaluate_continuous(PLANE, action=action, target_action=t, propensity=1).value
        for t in (target[["x", "y"]], [0.2, 0.8])
    ]
    assert values[0] == values[1]


def test_an_episodes_steps_in_another_order_are_refused():
    tables = {name: pd.DataFrame(x) for name, x in example_logs.episodes().items()}
    expected = sl.evaluate_episodes(**example_logs.episodes()).value
    assert sl.evaluate_episodes(**tables).value == pytest.approx(expected, rel=1e-12)
    with pytest.raises(ValueError, match="column labels"):
        sl.evaluate_episodes(tables | {"reward": tables["reward"].iloc[:, ::-1]})


def test_one_target_serves_a_named_action_of_two_dimensions():
    options = {"target_action": [0.2, 0.8], "propensity": 1}
    expected = sl.evaluate_continuous(PLANE, action=["x", "y"], **options)
    action = PLANE[["x", "y"]].to_numpy()
    for data in (dict(PLANE) | {"action": action}, PLANE.assign(action=action.tolist())):
        assert sl.evaluate_continuous(data, **options) == expected


def test_single_precision_may_round_past_a_bound_but_no_further():
    log = {"reward": 1, "propensity": 2.5, "bounds": (-0.3, 0.1), "normalize": False}
    action = np.linspace(-0.3, 0.1, 2001, dtype=np.float32)
    assert float(action[0]) < -0.3 and float(action[-1]) > 0.1
    result = sl.evaluate_continuous(**log, action=action, target_action=action[-1], bandwidths=0.1)
    assert result.value == pytest.approx(1, abs=0.01)
    with pytest.raises(ValueError, match="outside bounds"):
        sl.evaluate_continuous(**log, action=action, target_action=0.10000001)


def test_times_of_day_order_steps():
    table = example_logs.long_table(example_logs.episodes()).sample(frac=1, random_state=0)
    times = [time(9, step) for step in table.step]
    assert sl.evaluate_episodes(table, step=times) == sl.evaluate_episodes(table, step="step")
    for last, message in [(None, "step is missing"), ("soon", "step .* only times")]:
        with pytest.raises(ValueError, match=message):
            sl.evaluate_episodes(table, step=[*times[:-1], last])
