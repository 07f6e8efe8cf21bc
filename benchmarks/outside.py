"""Problems that no seeded family draws. outside.json holds the data and the source of each."""

import json

from seeded import Case
from timing import HERE

from swclqr import Problem

OUTSIDE = json.loads((HERE / "outside.json").read_text("utf-8"))
FEASIBLE = [name for name, entry in OUTSIDE.items() if not entry.get("infeasible")]


def outside_case(name: str) -> Case:
    """Return one problem and its options."""
    return Problem(**OUTSIDE[name]["problem"]), OUTSIDE[name].get("options", {})
