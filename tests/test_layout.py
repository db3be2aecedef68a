"""Imports point down the list of packages only."""

import re
from pathlib import Path

import safelqr_jax as sl

ORDER = "cli sweeps reports deployment simulation rollouts learners safety baselines logs problem"


def test_imports_point_down():
    root, order = Path(sl.__file__).parent, ORDER.split()
    assert {path.parent.name for path in root.glob("*/__init__.py")} == set(order)
    for rank, package in enumerate(order):
        for path in (root / package).glob("*.py"):
            imported = re.findall(
                r"(?:from|import) safelqr_jax(?:\.| import )(\w+)", path.read_text()
            )
            assert not set(imported) & set(order[:rank]), path
