"""Run sections of the benchmark, on Linux. Tables go to the output, and progress to the errors."""

import argparse
import os
import platform
import re
import sys
import time
import warnings
from collections.abc import Callable
from importlib import import_module, metadata
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))


class Section(NamedTuple):
    """A part of the benchmark. Its module is imported only if it runs."""

    title: str
    module: str
    function: str
    options: tuple[str, ...] = ()  # those of the command line that the function takes


SECTIONS = {
    "reference": Section("Beside other solvers", "side_by_side", "reference_table", ("problems",)),
    "osqp": Section("Beside OSQP on a fixed grid", "against_osqp", "osqp_table"),
    "sweeps": Section("Scaling beside other solvers", "sweeps", "sweep_table", ("plot",)),
    "release": Section("Against version 0.1.0", "against_release", "release_tables", ("seeds",)),
    "growth": Section("Growth with the phases", "growth", "growth_table"),
    "receding": Section("Warm starts", "receding", "receding_table"),
    "startup": Section("Start-up", "start_up", "start_up_table"),
    "ratios": Section("The gradient, workers and threads", "alone", "ratios_table"),
    "profile": Section("Where the time goes", "shares", "shares_table"),
    "quality": Section("One start against many", "quality", "quality_table", ("seeds",)),
    "thermostat": Section("A thermostat against enumeration", "thermostat", "thermostat_table"),
}


def machine() -> str:
    """Describe the hardware and the versions."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = [f"Python {platform.python_version()}"]
    versions.append(f"swclqr {import_module('swclqr').__version__}")
    for package in ("numpy", "scipy", "numba", "casadi", "osqp"):
        versions += [f"{package} {d.version}" for d in metadata.distributions(name=package)][:1]
    threads = os.environ.get("OPENBLAS_NUM_THREADS")
    return (
        f"Measured on {model[1] if model else platform.machine()} "
        f"(cores: {len(os.sched_getaffinity(0))}), with {', '.join(versions)}, and "
        + (f"`OPENBLAS_NUM_THREADS={threads}`." if threads else "the default BLAS threads.")
    )


def read_arguments(problems: list[str]) -> argparse.Namespace:
    """Read the command line."""
    listing = "\n".join(f"  {name:12}{section.title}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"sections:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="all by default")
    add(
        "--problems",
        nargs="+",
        choices=problems,
        default=problems,
        metavar="NAME",
        help="for reference",
    )
    add("--count", type=int, default=10, help="problems from each family, for release and quality")
    add("--first-seed", type=int, default=0, help="of those problems")
    add("--plot", type=Path, metavar="FILE", help="where to save the plot of the sweeps")
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section named {', '.join(unknown)}: choose from {', '.join(SECTIONS)}")
    if args.count < 1 or args.first_seed < 0:
        parser.error("--count must be at least 1, and --first-seed at least 0")
    args.seeds = range(args.first_seed, args.first_seed + args.count)
    return args


def main() -> None:
    """Measure the named sections, or all of them."""
    import swclqr
    from tests.problems import REFERENCE, WARM_UP

    args = read_arguments(list(REFERENCE))
    warnings.simplefilter("ignore", RuntimeWarning)  # the tables report failed solves
    print(machine(), end="\n\n", flush=True)
    for build in WARM_UP:
        swclqr.solve(build())
    for name in args.sections or SECTIONS:
        section, start = SECTIONS[name], time.perf_counter()
        measure: Callable[..., str] = getattr(import_module(section.module), section.function)
        text = measure(*(getattr(args, option) for option in section.options))
        print(f"## {section.title}\n\n{text}", flush=True)
        print(f"{name} took {time.perf_counter() - start:.0f} s\n", file=sys.stderr)


if __name__ == "__main__":
    main()
