"""Agreement with three independent implementations.

Each line of data/peer_values.jsonl holds a call's arguments, and the numbers that the project
and version named in its `source` computed for them.
"""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import slope_nb as sl

LINES = (Path(__file__).parent / "data" / "peer_values.jsonl").read_text().splitlines()


@pytest.mark.parametrize("case", [json.loads(x) for x in LINES], ids=lambda case: case["source"])
def test_matches_peer(case):
    result = getattr(sl, case["call"])(**case["arguments"])
    table = result.candidates
    ours = {"parameters": table.parameter, "estimates": table.estimate, "stderr": table.stderr}
    ours |= {"parameter": result.parameter, "value": result.value}
    for key, expected in case["expected"].items():
        assert_allclose(ours[key], expected, rtol=1e-6, atol=1e-15, err_msg=key)
