"""Stored evaluations keep opening, and the result object is frozen."""

import dataclasses
import json
import pickle
from pathlib import Path

import pytest
from example_logs import FAMILIES, continuous, discrete

import slope_nb as sl

# Written by format version 1. Never regenerate this file: add one for each new version.
VERSION_1 = json.loads((Path(__file__).parent / "data" / "evaluations_v1.json").read_text())


@pytest.mark.parametrize("stored", VERSION_1, ids=lambda stored: stored["parameter_name"])
def test_version_1_opens_whole(stored):
    result = sl.Evaluation.from_dict(stored)
    assert result.to_dict() == stored
    assert result.candidates.weight.tolist() == [rung["weight"] for rung in stored["candidates"]]
    assert stored["parameter_name"] in repr(result) and "<img" in result.to_html()


@pytest.mark.parametrize("family", FAMILIES)
def test_round_trip_through_strict_json_keeps_every_version_1_key(family):
    evaluate, make, _ = FAMILIES[family]
    result = evaluate(**make())
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert sl.Evaluation.from_dict(stored) == result == pickle.loads(pickle.dumps(result))
    assert set(stored) >= set(VERSION_1[0])
    assert set(stored["candidates"][0]) >= set(VERSION_1[0]["candidates"][0])


def test_newer_or_damaged_results_are_refused():
    with pytest.raises(ValueError, match="upgrade"):
        sl.Evaluation.from_dict(VERSION_1[0] | {"format_version": 2})
    with pytest.raises(ValueError, match="damaged"):
        sl.Evaluation.from_dict({"format_version": 1})


def test_result_cannot_be_changed():
    result = sl.evaluate_discrete(**discrete())
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    table = result.candidates
    table["estimate"] = 0
    assert (result.candidates.estimate > 0).all()


def test_text_shows_the_digits_that_the_interval_resolves():
    log = continuous()
    result = sl.evaluate_continuous(**log | {"reward": 1000 + 1e-4 * log["reward"]})
    assert float(str(result).split()[1]) == pytest.approx(result.value, abs=1e-7)


def test_notebook_view_shows_the_answer_and_the_warnings_as_text():
    result = sl.Evaluation.from_dict(VERSION_1[0] | {"warnings": ["Check <b>p</b>."]})
    view = result._repr_html_()
    assert str(result).splitlines()[0] in view
    assert "Check &lt;b&gt;p&lt;/b&gt;." in view
