"""Installed outside the checkout, the library and the command work without nbdev."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PIP = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel_from_sdist(source):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    git = [
        "git",
        "-C",
        source,
        "-c",
        "user.name=test",
        "-c",
        "user.email=",
        "-c",
        "commit.gpgsign=0",
    ]
    for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
        run(*git, *command)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel_from_sdist, git_url])
def test_installed_command_needs_no_development_tool(package, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "slope_nb", source / "slope_nb", ignore=lambda *_: ["__pycache__"])
    for name in ("settings.ini", "setup.py", "pyproject.toml", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, source)
    run(*PIP, "--target", site, package(source))
    for name in ("nbdev", "fastcore", "sklearn", "joblib", "dask"):
        (site / f"{name}.py").write_text("raise ModuleNotFoundError(__name__)")
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}

    where = run(sys.executable, "-c", "import slope_nb; print(slope_nb.__file__)", **outside)
    assert Path(where.strip()).parent == site / "slope_nb"
    assert (site / "slope_nb" / "py.typed").exists()
    flags = "--action dose --reward outcome --propensity density --target-action new_dose --json"
    log = ROOT / "examples" / "doses.csv"
    answer = run(site / "bin" / "slope-nb", "continuous", log, *flags.split(), **outside)
    assert json.loads(answer)["value"] == pytest.approx(0.96, abs=0.02)
