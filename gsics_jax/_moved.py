"""Module paths under which a release defined public names. Pickles store them, and programs may import from them."""

import importlib
import sys
import types

RENAMED = {
    **{f"solving.{name}": f"api.{name}" for name in ("batch", "models", "reweighted", "single")},
    **{f"scale.{name}": f"api.{name}" for name in ("blocks", "memory")},
    **{f"penalties.{name}": f"models.joint.{name}" for name in ("fused", "group")},
    **{f"selection.{name}": f"inference.{name}" for name in ("bootstrapping", "resampled")},
    "data.messages": "messages",
    "memory": "api.memory",
    "sharding": "api.batch",
    "solve": "api.single",
    "solvers.tuned": "solvers.newton",
    "solvers.tuned.stages": "solvers.newton.stages",
    "statistics": "data.statistics",
    "screening.from_data": "wide.solving",
    "solving.wide": "wide.solving",
}
MOVED_NAMES = {"screening.blocks": ["Blocks", "find_blocks"], "selection": ["Bootstrap", "bootstrap"]}


def _module(path: str, new: types.ModuleType | None = None) -> types.ModuleType:
    """The module at a path of the package, which is made `new`, or an empty one, if there is none."""
    name = f"{__package__}.{path}".rstrip(".")
    if name not in sys.modules:
        parent, _, child = path.rpartition(".")
        sys.modules[name] = new or types.ModuleType(name)
        vars(_module(parent)).setdefault(child, sys.modules[name])
    return sys.modules[name]


def keep_former_paths() -> None:
    for former, path in RENAMED.items():
        _module(former, importlib.import_module(f"{__package__}.{path}"))
    for former, names in MOVED_NAMES.items():
        vars(_module(former)).update({name: getattr(_module(""), name) for name in names})
