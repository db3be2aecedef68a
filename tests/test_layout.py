"""Imports point down the list of packages only, and the kind of plant stays below the seam."""

import ast
import re
from pathlib import Path
from unittest import mock

import safelqr_jax as sl
from safelqr_jax.plants.base import Plant
from safelqr_jax.problem import scaled

ORDER = (
    "cli sweeps reports deployment simulation rollouts learners plants planning baselines "
    "quadrature logs safe_sets problem numerics"
)


def test_imports_point_down():
    root, order = Path(sl.__file__).parent, ORDER.split()
    assert {path.parent.name for path in root.glob("*/__init__.py")} == set(order)
    for rank, package in enumerate(order):
        for path in (root / package).rglob("*.py"):
            imported = re.findall(
                r"(?:from|import) safelqr_jax(?:\.| import )(\w+)", path.read_text()
            )
            assert not set(imported) & set(order[:rank]), path


KINDS = r"is_matrix|Matrix(Scenario|Problem|Region|Sums|Plant)|Scalar(Problem|Plant)|\bScenario\b"
BELOW = ("plants", "planning", "baselines", "quadrature", "safe_sets", "problem", "logs")
"""`quadrature` serves one kind alone, and `logs` makes scenarios of either."""


def test_nothing_above_the_seam_asks_which_kind_of_plant_it_has():
    root = Path(sl.__file__).parent
    for path in root.rglob("*.py"):
        if path.relative_to(root).parts[0] in BELOW:
            continue
        assert not re.search(r"plants(\.| import )(scalar|matrix)", path.read_text()), path
        for node in ast.walk(ast.parse(path.read_text())):
            asks = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "type")
            if asks or isinstance(node, ast.Attribute):
                assert not re.search(KINDS, ast.unparse(node)), path
            if isinstance(node, ast.Compare) and path.name not in ("paths.py", "plots.py"):
                assert not re.search(r"'state'", ast.unparse(node)), path


def test_the_seam_is_narrow():
    assert len(Plant.__abstractmethods__) <= 12
    for kind in Plant.__subclasses__():
        assert not [name for name, value in vars(kind).items() if isinstance(value, bool)]


def test_the_tests_mirror_the_packages():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders == set(ORDER.split())


def test_both_kinds_have_the_same_files():
    scalar, matrix = (
        {path.name for path in (Path(sl.__file__).parent / "plants" / kind).glob("*.py")}
        for kind in ("scalar", "matrix")
    )
    assert {"plant.py", "sums.py", "region.py", "filter.py"} <= matrix <= scalar


def test_a_scenario_is_scaled_once_for_each_horizon():
    with mock.patch.object(scaled, "_resolution", wraps=scaled._resolution) as scaling:
        sl.simulate(sl.load_scenario("tight"), ["static"], [64, 128], 2)
    assert scaling.call_count == 2
