"""The time of a whole script, with and without compiled kernels on disk."""

import tempfile
from functools import partial
from pathlib import Path

from timing import python, race, show, table

IMPORTS = "import numba, scipy.optimize"
SCRIPT = "import examples, swclqr; assert swclqr.solve(examples.{}()).success"
EXAMPLE_1, BOUNDED = SCRIPT.format("paper_1"), SCRIPT.format("cartpole")
ONE_KERNEL = f"{IMPORTS}\n@numba.njit(cache=True)\ndef one(): return 1\none()"


def start_up_table(first_runs: int = 2, cached_runs: int = 9) -> str:
    """Race scripts against the bare imports."""
    imports = partial(python, IMPORTS)
    imports()  # so that the libraries are in the system's file cache
    with tempfile.TemporaryDirectory() as folder:
        caches: list[str] = []

        def first_run() -> None:
            caches.append(tempfile.mkdtemp(dir=folder))
            python(BOUNDED, NUMBA_CACHE_DIR=caches[-1])

        first, bare_first = race(first_run, imports, seconds=0, rounds=first_runs)
        scripts = [
            partial(python, code, NUMBA_CACHE_DIR=caches[-1]) for code in (EXAMPLE_1, BOUNDED)
        ]
        Path(folder, "one_kernel.py").write_text(ONE_KERNEL)
        scripts.append(partial(python, "import one_kernel", PYTHONPATH=folder))
        for script in scripts:
            script()  # to fill what is still missing from the caches
        plain, bounded, floor, bare = race(*scripts, imports, seconds=0, rounds=cached_runs)
    runs = {
        "First run ever, the bounded cart-pole": (first, bare_first),
        "Cache filled, Example 1": (plain, bare),
        "Cache filled, the bounded cart-pole": (bounded, bare),
        "Cache filled, one trivial kernel and no swclqr": (floor, bare),
    }
    rows = [[name, show(a), show(b), f"{a / b:.3g}"] for name, (a, b) in runs.items()]
    return table(["Script", "Time", f"`{IMPORTS}`", "Ratio"], rows)
