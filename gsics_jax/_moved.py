"""Module paths under which a release defined public names. Pickles store them, and programs may import from them."""

import sys
import types
from typing import Any

FORMER_HOMES = {
    "memory": ["TooLargeError"],
    "screening": [],
    "screening.blocks": ["Blocks", "find_blocks"],
    "screening.from_data": ["SparseSolution", "solve_sparse"],
    "sharding": ["solve_batch"],
    "solve": ["solve"],
    "statistics": ["log_likelihood", "sample_covariance"],
}


def keep_former_paths(public: dict[str, Any]) -> None:
    for path, names in FORMER_HOMES.items():
        module = sys.modules[f"{__package__}.{path}"] = types.ModuleType(f"{__package__}.{path}")
        vars(module).update({name: public[name] for name in names})
        parent, _, child = module.__name__.rpartition(".")
        vars(sys.modules[parent]).setdefault(child, module)
