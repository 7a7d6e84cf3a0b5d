"""Users' own families, as terms and as functions."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from example_logs import discrete
from numpy.testing import assert_allclose

import slope_nb as sl

X = np.random.default_rng(0).exponential(size=300)


@pytest.mark.parametrize("rule", ["slope", "slope++", "sharp", "magic"])
def test_terms_of_clipped_weights_equal_the_built_in_family(rule):
    log, caps = discrete(), [np.inf, 6, 4, 2]
    ratio = log["target_propensity"] / log["propensity"]
    terms = np.minimum(ratio[:, None], caps) * log["reward"][:, None]
    result = sl.evaluate_terms(terms, parameters=caps, rule=rule)
    expected = sl.evaluate_discrete(**log, thresholds=caps, normalize=False, rule=rule)
    assert_allclose(
        result.candidates.drop(columns="ess"), expected.candidates.drop(columns="ess"), atol=1e-7
    )


@pytest.mark.parametrize("container", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_bootstrap_width_of_a_mean_is_its_standard_error(container):
    result = sl.evaluate_estimators(
        container({"x": X}), [lambda d: np.asarray(d["x"]).mean()], resamples=500
    )
    assert result.value == pytest.approx(X.mean())
    assert result.candidates.stderr[0] == pytest.approx(X.std() / len(X) ** 0.5, rel=0.13)


def test_estimators_cannot_change_the_data_and_the_seed_is_fixed():
    def sorts_in_place(x):
        x.sort()
        return x[len(x) // 2]

    data = X.copy()
    assert sl.evaluate_estimators(data, [sorts_in_place]) == sl.evaluate_estimators(
        X.copy(), [sorts_in_place]
    )
    assert (data == X).all()


def test_upside_down_ladder_is_warned_of():
    terms = np.minimum(X[:, None], [np.inf, 1, 0.3])
    assert not sl.evaluate_terms(terms).warnings
    assert "order" in sl.evaluate_terms(terms[:, ::-1]).warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sl.evaluate_terms(X), r"terms has shape \(300,\)"),
        (lambda: sl.evaluate_terms([[1, 2], [3, np.nan]]), "terms is missing .* row 1, column 1"),
        (lambda: sl.evaluate_terms(np.c_[X, X], parameters=[1]), "parameters has 1 values for 2"),
        (lambda: sl.evaluate_estimators(X, np.mean), "list of functions"),
        (lambda: sl.evaluate_estimators(X, [np.mean, lambda x: np.nan]), r"estimators\[1\]"),
        (lambda: sl.evaluate_estimators({"a": X, "b": X[1:]}, [len]), "b has length 299"),
        (lambda: sl.evaluate_estimators({1, 2}, [len]), "one row for each sample"),
        (lambda: sl.evaluate_estimators(X, [np.mean], rng=1.5), "rng"),
        (lambda: sl.evaluate_estimators([], [len]), "empty"),
        (lambda: sl.evaluate_estimators(X, [np.mean], resamples=3), "resamples"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("constant", [0, 100])
def test_steady_but_biased_last_rung_is_rejected(constant):
    result = sl.evaluate_terms(np.c_[X, 0 * X + constant])
    assert result.value == pytest.approx(X.mean())
    assert_allclose(result.interval, sl.evaluate_terms(X[:, None]).interval)
