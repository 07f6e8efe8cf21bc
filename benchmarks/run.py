"""Run sections of the benchmark, on Linux. Tables go to the output, and progress to the errors."""

import argparse
import os
import platform
import re
import sys
import textwrap
import time
import warnings
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))


class Section(NamedTuple):
    """A part of the benchmark. Its module is imported only if it runs."""

    title: str
    module: str
    function: str
    smallest: dict[str, Any]  # the arguments for a run that only shows that it works
    options: tuple[str, ...] = ()  # those of the command line that the function takes, if given


SEEDS = "count", "first_seed"
SECTIONS = {
    "machine": Section("The hardware and the versions", __name__, "machine", {}),
    "reliability": Section(
        "Success rates", "reliability", "reliability_table", {"count": 6}, SEEDS
    ),
    "quality": Section("One start against many", "quality", "quality_table", {"count": 1}, SEEDS),
    "reference": Section(
        "Beside other solvers",
        "side_by_side",
        "reference_table",
        {"problems": ["paper_3"]},
        ("problems",),
    ),
    "osqp": Section("Beside OSQP on a fixed grid", "against_osqp", "osqp_table", {"rounds": 1}),
    "daqp": Section("Beside DAQP in a closed loop", "against_daqp", "daqp_table", {"steps": 3}),
    "highs": Section(
        "Timetables beside HiGHS",
        "against_highs",
        "highs_table",
        {"count": 1, "cap": 1},
        (*SEEDS, "cap"),
    ),
    "fused": Section("The fused routine beside expm", "fused", "fused_table", {"seconds": 0}),
    "sweeps": Section(
        "Scaling beside other solvers", "sweeps", "sweep_summary", {"points": 1}, ("plot",)
    ),
    "growth": Section("Growth with the phases", "growth", "growth_table", {"shrink": 10}),
    "receding": Section("Warm starts", "receding", "receding_table", {"steps": 2}),
    "startup": Section("Start-up", "start_up", "start_up_summary", {"rounds": 1}),
    "ablation": Section(
        "Each mechanism switched off",
        "ablation",
        "ablation_table",
        {"count": 1, "others": 1},
        SEEDS,
    ),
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
        + "\n"
    )


def wrapped(text: str) -> str:
    """Break long lines of prose. The rows of tables stay whole."""
    lines = []
    for line in text.splitlines():
        indent = "  " * line.startswith("- ")
        prose = textwrap.fill(line, 120, subsequent_indent=indent, break_on_hyphens=False)
        lines.append(line if line.startswith("|") else prose)
    return "\n".join(lines) + "\n"


def place(page: str, name: str) -> tuple[int, int] | None:
    """Return where the text between a section's markers begins and ends, if it has both."""
    found = re.search(rf"(?ms)^<!-- {name} -->\n((?:(?!<!-- ).)*)^<!-- end -->$", page)
    return found.span(1) if found else None


def write(path: Path, name: str, text: str) -> None:
    """Replace the text between a section's markers."""
    page = path.read_text("utf-8")
    found = place(page, name)
    if not found:
        sys.exit(f"{path} has lost the markers for {name}")
    path.write_text(f"{page[: found[0]]}\n{text}\n{page[found[1] :]}", "utf-8")


def read_arguments() -> argparse.Namespace:
    """Read the command line, and refuse now what would fail after minutes of measuring."""
    from tests.problems import REFERENCE

    lists = [f"  {name:13}{section.title}" for name, section in SECTIONS.items()]
    lists += ["\nproblems:", textwrap.indent(textwrap.fill(", ".join(REFERENCE)), "  ")]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(["sections:", *lists]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="all by default")
    add(
        "--write",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="put each between <!-- name --> and <!-- end -->; repeat it for several pages",
    )
    add("--smallest", action="store_true", help="only show that the sections run")
    add("--plot", type=Path, metavar="FILE", help="where to save the plot of the sweeps")
    add("--count", type=int, help="seeded problems, in each family where there are families")
    add("--first-seed", type=int, help="of those problems")
    add("--problems", nargs="+", choices=list(REFERENCE), metavar="NAME", help="for reference")
    add("--cap", type=int, help="for highs: the seconds that HiGHS may take (60)")
    args = parser.parse_args()
    args.sections = args.sections or list(SECTIONS)
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section named {', '.join(unknown)}: choose from {', '.join(SECTIONS)}")
    used = {option for name in args.sections for option in SECTIONS[name].options}
    for option, value in vars(args).items():
        flag, least = "--" + option.replace("_", "-"), int(option != "first_seed")
        if value is None or option in ("sections", "write", "smallest"):
            continue
        if option not in used:
            parser.error(f"{flag} applies to none of these sections")
        if isinstance(value, int) and value < least:
            parser.error(f"{flag} must be at least {least}")
    if args.plot and not args.plot.parent.is_dir():
        parser.error(f"there is no folder {args.plot.parent}")
    if args.write and args.smallest:
        parser.error("the figures of --smallest are not for a page: leave out --write")
    for path in args.write:
        if not path.is_file():
            parser.error(f"there is no file {path}")
    args.pages = {
        name: [path for path in args.write if place(path.read_text("utf-8"), name)]
        for name in args.sections
    }
    for name, pages in args.pages.items():
        if args.write and not pages:
            parser.error(f"no file of --write has a line <!-- {name} -->, and then <!-- end -->")
    return args


def main() -> None:
    """Measure the named sections."""
    import swclqr
    from tests.problems import WARM_UP

    args = read_arguments()
    warnings.simplefilter("ignore", RuntimeWarning)  # the tables report failed solves
    modules = {name: import_module(SECTIONS[name].module) for name in args.sections}
    for build in WARM_UP:
        swclqr.solve(build())
    for name, module in modules.items():
        section, start = SECTIONS[name], time.perf_counter()
        given = {key: vars(args)[key] for key in section.options if vars(args)[key] is not None}
        if args.smallest:
            given = section.smallest | given
        text = wrapped(getattr(module, section.function)(**given))
        print(f"<!-- {name} -->\n\n{text}\n<!-- end -->", flush=True)
        for page in args.pages[name]:
            write(page, name, text)
        print(f"{name} took {time.perf_counter() - start:.1f} s\n", file=sys.stderr)


if __name__ == "__main__":
    main()
