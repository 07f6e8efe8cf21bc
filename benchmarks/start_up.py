"""The time of a whole script, with and without compiled kernels on disk."""

import tempfile
from functools import partial

from timing import python, race, show, timed

IMPORTS = "import numba, scipy.optimize"
SCRIPT = "import examples, swclqr; assert swclqr.solve(examples.cartpole()).success"


def start_up_summary(rounds: int = 5) -> str:
    """Run a script with an empty cache, and then race it against the bare imports."""
    imports = partial(python, IMPORTS)
    imports()  # so that the libraries are in the system's file cache
    with tempfile.TemporaryDirectory() as cache:
        script = partial(python, SCRIPT, NUMBA_CACHE_DIR=cache)
        _, first = timed(script)
        later, bare = race(script, imports, seconds=0, rounds=rounds)
    return (
        f"The first run takes {show(first)}. Later runs take {show(later)}, "
        f"against {show(bare)} for `{IMPORTS}` alone.\n"
    )
