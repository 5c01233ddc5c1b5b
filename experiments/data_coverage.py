"""How often data_low to data_high holds the truth, in M/G/1 at load 0.7. Prints a Markdown table.

python -m experiments.data_coverage [SAMPLES [LAW ...]]
"""

import logging
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import gpuq
from gpuq import laws
from gpuq.arrays import Array
from gpuq.laws.base import Law

SAMPLES, VALUES, LOAD, TARGET = 200, 5000, 0.7, 1e-8
RTOL, TRUE_RTOL = 0.03, 0.003
Draw = Callable[[np.random.Generator], Array]


def _burr(c: float, k: float) -> tuple[Law, Draw]:
    return laws.Burr(c=c, k=k, scale=1), lambda rng: rng.pareto(k, VALUES) ** (1 / c)


LAWS: dict[str, tuple[Law, Draw]] = {
    "Lomax 1.7": _burr(1, 1.7),
    "Lomax 3": _burr(1, 3),
    "Burr, c = 1.5, k = 2": _burr(1.5, 2),
    "Burr, c = 0.6, k = 4": _burr(0.6, 4),
    "Lognormal, sigma 1": (laws.Lognormal(mu=0, sigma=1), lambda rng: rng.lognormal(size=VALUES)),
}


def _summary(rows: Sequence[tuple[float, ...]], truth: float, ceiling: float) -> list[str]:
    """Those that hold the truth, lie under it, lie over it and are open; the median ends; those held without it."""
    low, high, plain_low, plain_high = np.array(rows).T / truth
    under, over, open_ = (high < 1).sum(), (low > 1).sum(), (high >= ceiling / truth).sum()
    return [
        f"{len(rows) - under - over} ({under}, {over})",
        f"{np.median(low):.2g} to {np.median(high):.2g}",
        f"{open_}",
        f"{((plain_low <= 1) & (plain_high >= 1)).sum()}",
    ]


def study(name: str, samples: int) -> list[list[str]]:
    """A row for the tail at the true buffer size, and one for that size."""
    (law, draw), tails, sizes = LAWS[name], [], []
    gaps = laws.Exponential(mean=float(law.stop_loss(0)) / LOAD)
    true_queue = gpuq.GG1(service=law, interarrival=gaps)
    buffer = gpuq.size(true_queue, target=TARGET, rtol=TRUE_RTOL, seed=0, threads=1).value
    for seed in range(samples):
        values = draw(np.random.default_rng([seed, *name.encode()]))
        queue = gpuq.GG1(service=laws.Empirical(samples=values, extrapolate="pareto"), interarrival=gaps)
        options: dict[str, Any] = {"data_error": True, "rtol": RTOL, "seed": seed, "threads": 1, "progress": False}
        tail, size = gpuq.estimate(queue, [buffer], **options), gpuq.size(queue, target=TARGET, **options)
        tails.append((tail.data_low[0], tail.data_high[0], tail.ci_low[0], tail.ci_high[0]))
        sizes.append((size.data_low, size.data_high, size.ci_low, size.ci_high))
    return [[name, "Tail", *_summary(tails, TARGET, 1)], ["", "Buffer", *_summary(sizes, buffer, np.inf)]]


if __name__ == "__main__":
    logging.getLogger("gpuq").setLevel(logging.ERROR)
    print("| Law | Answer | Held (under, over) | Median ends over the truth | Open above | Held without the option |")
    print("|---|---|---|---|---|---|")
    for chosen in sys.argv[2:] or LAWS:
        for row in study(chosen, int(sys.argv[1]) if sys.argv[1:] else SAMPLES):
            print("|", " | ".join(row), "|", flush=True)
