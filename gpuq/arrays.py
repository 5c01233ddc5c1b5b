"""Small array helpers."""

from typing import Annotated, Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Integers = Annotated[Array, "i64"]  # in a kernel's plan, any other array holds doubles


def geometric_grid(low: float, high: float, ratio: float) -> Array:
    """Points from `low` to `high`, each at most `ratio` times the last."""
    if not high > low:
        return np.array([low], dtype=float)
    return np.geomspace(low, high, int(np.ceil((np.log(high) - np.log(low)) / np.log(ratio))) + 1)


def search_between(values: Array, first: Array, last: Array, target: Array) -> Array:
    """For each target, the largest index in [first, last] whose value is not above it, else `first`."""
    while (open_ := first < last).any():
        middle = (first + last + 1) >> 1
        above = values[middle] > target
        first, last = np.where(above, first, middle), np.where(above & open_, middle - 1, last)
    return first


def ragged_range(counts: Array) -> tuple[Array, Array]:
    """Owner and position of each item, where owner i has counts[i] items."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def coarsen(values: Array, bits: int = 20) -> Array:
    """Round to `bits` significant bits, so that a plan does not depend on how BLAS orders its sums."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, bits)), exponent - bits)


def reflected_walk(start: Array, steps: Array, top: Any = np.inf) -> Array:
    """Every value of q' = max(min(q + step, top), 0) along the last axis, without a loop over the steps."""
    total = np.cumsum(steps, axis=-1)
    free = total - np.minimum(np.minimum.accumulate(total, axis=-1), -start[..., None])
    return free if (free <= top).all() else clipped_walk(start, steps, top)


def clipped_walk(start: Array, steps: Array, top: Any) -> Array:
    """The same, more slowly, but small values keep their digits after huge steps.

    Maps q -> clip(q + shift, low, high) compose into maps of the same kind: scan them by doubling.
    """
    shift, low, high = steps.copy(), np.zeros_like(steps), np.maximum(top, np.zeros_like(steps))
    bounded = not (steps.clip(0).sum(axis=-1, keepdims=True) + start[..., None] < top).all()
    for power in range((steps.shape[-1] - 1).bit_length()):
        late, early = np.s_[..., 1 << power :], np.s_[..., : -(1 << power)]
        raised = np.maximum(low[early] + shift[late], low[late])
        if bounded:
            raised = np.minimum(raised, high[late])
            high[late] = np.clip(high[early] + shift[late], low[late], high[late])
        low[late], shift[late] = raised, shift[early] + shift[late]
    return np.clip(start[..., None] + shift, low, high)
