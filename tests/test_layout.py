"""Imports point down the layers of docs/architecture.md only."""

import ast
import importlib.util
from pathlib import Path

import gsics_jax

LAYERS = [
    {"cli"},
    {"estimators", "plot", "export", "instances"},
    {"selection", "learning"},
    {"data"},
    {"solving"},
    {"scale"},
    {"program"},
    {"implicit"},
    {"solvers"},
    {"penalties"},
    {"problem", "solution", "certificate"},
    {"linalg"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
ROOT = Path(gsics_jax.__file__).parent


def imports():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and not parts[1].startswith("_"):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                targets = (f"{module}.{alias.name}".split(".") for alias in node.names)
                yield from ((parts[1], target) for target in targets)


def test_imports_point_down():
    ours = {(source, target[1]) for source, target in imports() if target[0] == "gsics_jax"}
    assert {(source, target) for source, target in ours if DEPTH.get(target, len(LAYERS)) < DEPTH[source]} == set()
    assert not {("implicit", "solvers"), ("implicit", "penalties")} & ours


def test_nothing_private_is_imported_from_jax():
    assert not [target for _, target in imports() if target[:2] == ["jax", "_src"]]
