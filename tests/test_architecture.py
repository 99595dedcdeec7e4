"""The code keeps the structure that docs/architecture.md describes."""

import ast
import inspect
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

from mfsindy import tuning
from mfsindy.discovery.diagnose.findings import Verdict
from mfsindy.likelihood.base import Likelihood
from mfsindy.likelihood.kalman.likelihood import KalmanLikelihood
from mfsindy.likelihood.spline.likelihood import SplineLikelihood
from mfsindy.likelihood.weak.likelihood import WeakLikelihood

PACKAGE = Path(__file__).parents[1] / "mfsindy"
LAYERS = [
    "errors",
    "progress",
    "tuning",
    "data",
    "systems",
    "gp",
    "model",
    "likelihood",
    "discovery",
    "inference",
    "postprocess",
    "report",
    "result",
    "training",
]


@cache
def modules():
    return {
        path.relative_to(PACKAGE): list(ast.walk(ast.parse(path.read_text())))
        for path in PACKAGE.rglob("*.py")
    }


def nodes(kind, layer=None):
    """Each node of that kind in the package, or in one of its layers, after its module's path."""
    return [
        (path, node)
        for path, all_nodes in modules().items()
        if layer in (None, path.parts[0].removesuffix(".py"))
        for node in all_nodes
        if isinstance(node, kind)
    ]


@pytest.mark.parametrize("layer", LAYERS[3:])
def test_imports_point_one_way(layer):
    imports = nodes(ast.ImportFrom, layer)
    assert imports
    for path, node in imports:
        package, *inner = node.module.split(".")
        assert package not in ("hydra", "omegaconf"), path
        assert package != "mfsindy" or not inner or inner[0] in LAYERS[: LAYERS.index(layer) + 1], path


def test_discovery_imports_no_back_end():
    imported = {node.module for _, node in nodes(ast.ImportFrom, "discovery")}
    assert "mfsindy.likelihood.base" in imported
    assert not [name for name in imported if name.startswith("mfsindy.likelihood.") and name.count(".") > 2]


def test_the_likelihood_has_few_members_and_every_back_end_and_discovery_need_them_all():
    members = {name for name in dir(Likelihood) if not name.startswith("_")}
    assert len(members) <= 15
    assert members - Likelihood.__abstractmethods__ == {"library"}  # so none has a default that does nothing
    assert not any(map(inspect.isabstract, [KalmanLikelihood, SplineLikelihood, WeakLikelihood]))
    assert members <= {node.attr for _, node in nodes(ast.Attribute, "discovery")}


def test_only_diagnose_names_a_verdict_or_makes_a_finding():
    naming = {path for path, node in nodes(ast.Constant) if node.value in set(Verdict)}
    making = {
        path
        for path, node in nodes(ast.Call)
        if ast.unparse(node.func) in ("Finding", "Diagnosis", "misfit", "doubt", "verdict_of")
    }
    assert {path.parent for path in naming | making} == {Path("discovery/diagnose")}


def test_every_tuned_number_is_used():
    used = {node.id for _, node in nodes(ast.Name) if isinstance(node.ctx, ast.Load)}
    assert {name for name in vars(tuning) if name.isupper()} - used == set()


def test_only_the_back_ends_have_modules_of_the_same_name():
    by_name = defaultdict(list)
    for path in modules():
        by_name[path.name].append(path)
    for name, paths in by_name.items():
        if len(paths) > 1 and name != "__init__.py":
            assert {path.parent.parent for path in paths} == {Path("likelihood")}, paths
