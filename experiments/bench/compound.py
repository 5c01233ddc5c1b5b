"""A compound sum by gpuq, and by the fast Fourier transform of the package `aggregate`."""

import warnings
from functools import partial
from typing import Any

import gpuq
from experiments.bench.timing import Table, seconds
from gpuq import laws

YEAR = gpuq.Sum(terms=laws.Lognormal(mu=0, sigma=2), count=laws.Poisson(mean=100))
CHANCES = (1e-3, 1e-6, 1e-9, 1e-12)
_ROOM = 4  # the grid reaches this many times the quantile, which a user would have to find by trial


def _by_transform(chance: float, log2: int, reach: float, found: list[float]) -> None:
    from aggregate import build

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        year = build("agg Year 100 claims sev lognorm 2 poisson", log2=log2, bs=reach / 2**log2, normalize=False)
        found.append(float(year.q(1 - chance)))


def _by_gpuq(chance: float, found: list[Any], **options: Any) -> None:
    found.append(gpuq.estimate(YEAR, [chance], measure="quantile", threads=1, backend="cpu", **options))


def compound_sum() -> Table:
    """Errors are against gpuq at 0.02% on another seed, which the solver confirms where it reaches."""
    rows = [["Chance", "Quantile", "`gpuq.exact`", "gpuq to ±1%", "`aggregate`, 2¹⁶ points", "2²⁰ points"]]
    _by_transform(0.1, 10, 1e4, [])
    for chance in CHANCES:
        runs: list[Any] = []
        _by_gpuq(chance, runs, rtol=2e-4, seed=2)
        truth, cells = float(runs[0].estimate[0]), []
        try:
            solved = f"{gpuq.exact(YEAR, [chance], measure='quantile')[0]:.5g}"
        except gpuq.InputError:
            solved = "refuses"
        took = seconds(partial(_by_gpuq, chance, runs, seed=1), 2)
        cells.append((took, float(runs[-1].estimate[0])))
        for log2 in (16, 20):
            values: list[float] = []
            cells.append((seconds(partial(_by_transform, chance, log2, _ROOM * truth, values)), values[-1]))
        rows.append([f"{chance:g}", f"{truth:.5g}", solved, *(f"{t:.2f} s, {x / truth - 1:+.2%}" for t, x in cells)])
    return rows
