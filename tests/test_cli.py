"""The command gives the library's answer, and one clear message when it cannot."""

import json

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from example_logs import continuous, discrete, episodes, long_table

import slope_nb as sl
from slope_nb.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(discrete()).to_csv("log.csv", index=False)

    def run(line, *more):
        status = main([*line.split(), *more])
        return status, *capsys.readouterr()

    return run


def result_of(run, line):
    status, out, _ = run(line + " --json")
    assert status == 0
    return json.loads(out, parse_constant=pytest.fail)


def test_discrete_csv(run):
    stored = result_of(run, "discrete log.csv --no-normalize --family switch --thresholds 2 inf")
    expected = sl.evaluate_discrete(
        **discrete(), normalize=False, family="switch", thresholds=[2, np.inf]
    )
    assert stored["value"] == pytest.approx(expected.value)
    assert [rung["parameter"] for rung in stored["candidates"]] == ["inf", 2]


def test_continuous_json_lines_with_nested_fields_and_negative_numbers(run, tmp_path):
    log = continuous()
    rows = [
        {"log": {"a": a - 1}, "r": r} for a, r in zip(log["action"], log["reward"], strict=True)
    ]
    (tmp_path / "log.json").write_text("\n".join(map(json.dumps, rows)))
    flags = "--action log.a --reward r --propensity 1 --target-action -5e-1 --bounds -1 0"
    stored = result_of(run, f"continuous log.json {flags}")
    assert stored["value"] == pytest.approx(sl.evaluate_continuous(**log).value)


def test_two_action_dimensions(run):
    frame = pd.DataFrame(
        np.random.default_rng(0).random((500, 3)) * [1, 4, 1], columns=["x", "y", "reward"]
    )
    frame.to_parquet("log.parquet")
    flags = "--action x y --target-action 0.5 3 --propensity 0.25 --bounds 0 1 0 4"
    expected = sl.evaluate_continuous(
        frame, action=["x", "y"], target_action=[0.5, 3], propensity=0.25, bounds=[(0, 1), (0, 4)]
    )
    assert result_of(run, f"continuous log.parquet {flags}")["value"] == pytest.approx(
        expected.value
    )


def test_episodes_parquet(run):
    long_table(episodes()).sample(frac=1, random_state=0).to_parquet("log.parquet")
    stored = result_of(run, "episodes log.parquet --q q --v v --step step --discount 0.9")
    assert stored["value"] == pytest.approx(sl.evaluate_episodes(**episodes(), discount=0.9).value)


def test_plot_and_report_treat_names_as_text(run, tmp_path):
    name = r"<script>$\bad{$"
    pd.DataFrame(discrete()).rename(columns={"reward": name}).to_csv("<b>.csv", index=False)
    status, out, _ = run("discrete <b>.csv --plot p.png --report r.html --reward", name)
    page = (tmp_path / "r.html").read_text()
    assert status == 0 and out.splitlines()[0] in page
    assert "<script>" not in page and "&lt;script&gt;" in page and "&lt;b&gt;.csv" in page
    assert "http" not in page.replace(page.split("base64,")[1].split('"')[0], "")
    assert matplotlib.image.imread("p.png").std() > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("discrete absent.csv", "does not exist"),
        ("discrete log.csv --reward click", "no column 'click'"),
        ("discrete log.csv --propensity reward", "line"),
        ("discrete log.csv --level 95", "0.95"),
        ("discrete log.csv --rule best", "'slope'"),
        ("discrete log.csv --thresholds many", "--thresholds"),
        ("discrete log.csv --report log.csv", "would overwrite the log"),
        ("discrete log.csv --plot a.png --report a.png", "would overwrite the plot"),
        ("discrete log.csv --plot a.doc", "must end in"),
        ("discrete log.csv --plot no/a.png", "folder"),
        ("continuous log.csv --target-action 1 x", "mixes"),
        ("continuous log.csv --bounds 1 2 3", "bounds"),
        ("", "COMMAND"),
    ],
)
def test_mistake_exits_2_with_one_line_and_touches_no_file(run, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_failed_write_keeps_the_old_file_and_the_answer(run, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.html").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    status, out, err = run("discrete log.csv --report r.html")
    assert status == 2 and out.startswith("Value") and "No space" in err
    assert (tmp_path / "r.html").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "r.html"]
