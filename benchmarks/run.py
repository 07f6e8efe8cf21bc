"""Run the benchmark, and write its tables and its plot into docs/performance.md.

Usage: python benchmarks/run.py [reference] [sweeps] [ratios] [profile]
"""

import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))


def main(names: list[str]) -> None:
    """Measure the named parts, or all of them."""
    import alone
    import side_by_side

    parts: dict[str, Callable[[], str]] = {
        "reference": side_by_side.reference_table,
        "sweeps": lambda: side_by_side.sweep_table(ROOT / "docs" / "scaling.png"),
        "ratios": alone.ratios_table,
        "profile": alone.profile_table,
    }
    if set(names) - set(parts):
        sys.exit(__doc__)
    warnings.filterwarnings("ignore", "No feasible point")
    page = ROOT / "docs" / "performance.md"
    for name in names or parts:
        print(text := parts[name](), flush=True)
        before, _, after = re.split(
            f"(?s)(<!-- {name} -->.*<!-- end of {name} -->)", page.read_text("utf-8")
        )
        page.write_text(f"{before}<!-- {name} -->\n{text}<!-- end of {name} -->{after}", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
