"""How often data_low to data_high holds the truth, in M/G/1 at load 0.7. Prints two Markdown tables.

The first is of plain calls of gpuq. The second covers more laws in a twentieth of the time for each: it gives the
variants to Pakes' formula instead of simulating them.
"""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

import gpuq
from gpuq import laws
from gpuq.arrays import Array
from gpuq.families.variants import variants_of
from gpuq.laws.base import Law
from gpuq.laws.empirical import tail_of

VALUES, LOAD, TARGET, CONFIDENCE = 5000, 0.7, 1e-8, 0.95
RTOL, TRUE_RTOL = 0.05, 0.005
Draw = Callable[[np.random.Generator], Array]
Ends = tuple[float, float, float, float]  # of the tail at the true buffer size, then of that size


def _burr(c: float, k: float) -> tuple[Law, Draw]:
    return laws.Burr(c=c, k=k, scale=1), lambda rng: rng.pareto(k, VALUES) ** (1 / c)


LAWS: dict[str, tuple[Law, Draw]] = {
    "Lomax 1.5": _burr(1, 1.5),
    "Lomax 2.5": _burr(1, 2.5),
    "Lomax 4": _burr(1, 4),
    "Burr, c = 2, k = 1": _burr(2, 1),
    "Burr, c = 1.5, k = 2": _burr(1.5, 2),
    "Burr, c = 2, k = 2": _burr(2, 2),
    "Burr, c = 0.6, k = 4": _burr(0.6, 4),
    "Lognormal, sigma 1": (laws.Lognormal(mu=0, sigma=1), lambda rng: rng.lognormal(size=VALUES)),
}
SIMULATED = {"Lomax 2.5": 100, "Burr, c = 1.5, k = 2": 100, "Lognormal, sigma 1": 40}
BY_FORMULA = {name: 200 for name in LAWS if not name.startswith("Lognormal")}


@cache
def _gaps(name: str) -> laws.Exponential:
    return laws.Exponential(mean=float(LAWS[name][0].stop_loss(0)) / LOAD)


@cache
def true_buffer(name: str) -> float:
    queue = gpuq.GG1(service=LAWS[name][0], interarrival=_gaps(name))
    return gpuq.size(queue, target=TARGET, rtol=TRUE_RTOL, seed=0, threads=1, progress=False).value


def fitted_queue(name: str, seed: int) -> gpuq.GG1:
    values = LAWS[name][1](np.random.default_rng([seed, *name.encode()]))
    return gpuq.GG1(service=laws.Empirical(samples=values, extrapolate="pareto"), interarrival=_gaps(name))


def simulated(name: str, seed: int) -> Ends:
    options: dict[str, Any] = {"data_error": True, "rtol": RTOL, "seed": seed, "threads": 1, "progress": False}
    tail = gpuq.estimate(queue := fitted_queue(name, seed), [true_buffer(name)], **options)
    size = gpuq.size(queue, target=TARGET, **options)
    return tail.data_low[0], tail.data_high[0], size.data_low, size.data_high


def _pakes(queue: Any, level: float) -> tuple[float, float]:
    """P(W > x) is about E(S - x)+ / (E T - E S), which a generalised Pareto tail gives in closed form."""
    tail, samples = tail_of(queue.service), queue.service.samples
    assert tail is not None
    drift = queue.interarrival.mean - samples.mean - tail.share * (tail.mean() - samples.mean_above(tail.origin))
    if not drift > 0:
        return 1.0, math.inf
    shape = max(tail.shape, 1e-6)
    start, power = tail.share * tail.scale / (1 - shape) / drift, 1 / shape - 1
    size = tail.origin + tail.scale / shape * math.expm1(min(math.log(start / TARGET) / power, 600))
    return min(start * (1 + shape * (level - tail.origin) / tail.scale) ** -power, 1), size


def by_formula(name: str, seed: int) -> Ends:
    variants = variants_of(fitted_queue(name, seed), CONFIDENCE)
    tails, sizes = zip(*(_pakes(queue, true_buffer(name)) for queue in variants.models), strict=True)
    return *variants.span(tails, tails), *variants.span(sizes, sizes)


def row(name: str, ends: Sequence[Ends]) -> str:
    cells, (tails, sizes) = [name, str(len(ends))], np.array(ends).T.reshape(2, 2, -1)
    for low, high in (np.minimum(tails, 1) / TARGET, sizes / true_buffer(name)):
        under, over = (high < 1).sum(), (low > 1).sum()
        cells += [f"{len(ends) - under - over} ({under}, {over})", f"{np.median(low):.1g} to {np.median(high):.1g}"]
    return f"| {' | '.join(cells)} | {np.isinf(sizes[1]).sum()} |"


if __name__ == "__main__":
    logging.getLogger("gpuq").setLevel(logging.ERROR)
    for method, counts in ((simulated, SIMULATED), (by_formula, BY_FORMULA)):
        print("\n| Law | Data sets | Tail held | Its ends | Buffer held | Its ends | Infinite |\n" + "|---" * 7 + "|")
        for law, count in counts.items():
            print(row(law, [method(law, seed) for seed in range(count)]), flush=True)
