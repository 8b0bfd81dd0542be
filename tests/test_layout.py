"""Imports point down the layers of docs/architecture.md only."""

import ast
import importlib.util
import re
from pathlib import Path

import gsics_jax

LAYERS = [
    {"cli"},
    {"estimators", "plot", "export", "instances", "torch"},
    {"inference", "learning", "wide"},
    {"selection"},
    {"data"},
    {"io"},
    {"api"},
    {"models.joint", "models.latent"},
    {"solvers"},
    {"models.l1"},
    {"implicit"},
    {"problem", "solution", "certificate"},
    {"linalg", "messages"},
    {"_compat"},
]
ROOT = Path(gsics_jax.__file__).parent


def depth(parts):
    parts = [*parts, ""]
    return next((at for at, layer in enumerate(LAYERS) if {parts[1], ".".join(parts[1:3])} & layer), len(LAYERS))


def imports():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and not parts[1].startswith("_"):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                yield from ((parts, f"{module}.{alias.name}".split(".")) for alias in node.names)


def test_imports_point_down():
    ours = [(source, target) for source, target in imports() if target[0] == "gsics_jax"]
    assert ours and not [(source, target) for source, target in ours if depth(target) < depth(source)]


def test_only_one_module_uses_the_unstable_parts_of_jax():
    unstable = re.compile(
        r"jax\.(core|extend|interpreters|custom_batching|custom_derivatives|make_user_context)|to_concrete_v"
    )
    assert [path.name for path in ROOT.rglob("*.py") if unstable.search(path.read_text("utf-8"))] == ["_compat.py"]


def test_nothing_private_is_imported_from_jax():
    assert not [target for _, target in imports() if target[:2] == ["jax", "_src"]]


def test_only_its_own_module_imports_torch():
    imports_it = re.compile(r"^ *(import|from) .*\btorch\b", re.MULTILINE)
    assert [path.name for path in ROOT.rglob("*.py") if imports_it.search(path.read_text("utf-8"))] == ["torch.py"]
