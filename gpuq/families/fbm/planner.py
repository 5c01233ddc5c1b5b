"""Chooses how many slots a path of fractional noise needs, and bounds what later ones add."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import OutOfReach, Plan
from gpuq.families.fbm import tuning
from gpuq.families.fbm.model import FractionalBrownian
from gpuq.families.fbm.noise import NoisePlan


def _later_chances(times: Array, distance: Array) -> Array:
    """For each time, a bound on the chance of a first overflow after it."""
    from scipy.special import ndtr

    # Past the likeliest time the chances fall, so each stretch adds at most its length times its first chance.
    beyond = np.append(np.cumsum((ndtr(-distance[:-1]) * np.diff(times))[::-1])[::-1], 0)
    # And a walk that is above the level now has overflowed already.
    return np.minimum(np.where(np.arange(len(times)) > np.argmin(distance), beyond, 1), ndtr(distance))


def fbm_plan(model: FractionalBrownian, level: float, horizon: float, method: str) -> Plan:
    from scipy.fft import next_fast_len
    from scipy.special import ndtr

    drift, level, hurst = model._drift() / model.std, level / model.std, model.hurst
    times = np.unique(np.minimum(np.round(1.02 ** np.arange(2400)), horizon))
    distance = (level + drift * times) / times**hurst
    best, later = int(np.argmin(distance)), _later_chances(times, distance)
    one_time = float(ndtr(-distance[best]))
    later[-1] = 0 if times[-1] == horizon else math.inf
    enough = np.flatnonzero(later <= tuning.TRUNCATION * one_time)
    slots, stride = float(times[enough[0]]) if enough.size else math.inf, 1
    is_settled = enough.size and ndtr(distance[enough[0]]) <= tuning.TRUNCATION
    if is_settled:  # the last slot alone gives all but the allowance, so earlier ones may be passed over
        stride = math.ceil(slots / tuning.SETTLED_STEPS)
        slots = math.ceil(slots / stride)
    if slots > tuning.MAX_HORIZON:
        needed = f"{slots:.3g}" if enough.size else "far more"
        raise OutOfReach(f"paths would need {needed} slots, and the limit is {tuning.MAX_HORIZON:,}; use longer slots")
    drawn = 2 * next_fast_len(max(int(slots) // 2 + 1, 8), real=True)
    steps, scale = int(min(drawn, horizon // stride)), stride**hurst
    doubt = float(
        ndtr((level + drift * steps * stride) / (steps * stride) ** hurst) if is_settled else later[enough[0]]
    )
    slack = tuning.BARRIER_SLACK * times[best] ** hurst / max(distance[best], 1) * (times[best] > 2)
    conditioned = method != "crude" and not (drift <= 0 and one_time > tuning.COMMON_CHANCE)
    return Plan(
        "crude" if method == "crude" else "importance",
        NoisePlan(hurst, drift * stride / scale, level / scale, slack, steps, drawn, conditioned),
        minimum=tuning.PILOT_RANGE[0],
        pilot=int(np.clip(tuning.PILOT_SLOTS / drawn, *tuning.PILOT_RANGE)),
        doubt=doubt,
        lower_bound=one_time,
    )
