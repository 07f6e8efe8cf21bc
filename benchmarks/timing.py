"""Ways to time things on a machine whose speed drifts."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np


def race(*calls: Callable[[], Any], seconds: float = 1.0) -> list[float]:
    """Call the functions in turn, in short bursts, for about this long. Return their medians."""
    times: list[list[float]] = [[] for _ in calls]
    end = time.perf_counter() + seconds
    while not times[0] or time.perf_counter() < end:
        for call, samples in zip(calls, times, strict=True):
            burst = time.perf_counter() + 0.05
            while (start := time.perf_counter()) < burst:
                call()
                samples.append(time.perf_counter() - start)
    return [float(np.median(samples)) for samples in times]


def quietly(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function with warnings off."""
    warnings.simplefilter("ignore")
    return function(*args)


def isolated(function: Callable[..., Any], *args: Any, seconds: float) -> Any:
    """Call a function in a forked process. Return None if it takes longer.

    Fatrop can loop for ever on a NaN.
    """
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(quietly, (function, *args)).get(seconds)
        except multiprocessing.TimeoutError:
            return None


def show(seconds: float) -> str:
    """Format a time to three digits."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def table(head: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows)) + "\n"
