"""A plain simulation of fluid queues that shares no code with gpuq: one long run, read off by batch means."""

import numpy as np
from scipy.special import gamma

BATCHES = 40


def sampler(law, rng):
    """Laws are scenario tables."""
    name = law["law"]
    return {
        "exponential": lambda n: rng.exponential(law["mean"], n),
        "lomax": lambda n: rng.pareto(law["alpha"], n) * law["mean"] * (law["alpha"] - 1),
        "weibull": lambda n: rng.weibull(law["shape"], n) * law["mean"] / gamma(1 + 1 / law["shape"]),
        "geometric": lambda n: rng.geometric(law["p"], n).astype(float),
        "discrete_pareto": lambda n: np.floor(1 + rng.pareto(law["alpha"], n)),
    }[name]


def rate_changes(source, duration, slotted, rng):
    """Times, and the change of rate and of the number sending at each."""
    if source["type"] == "poisson_flows":
        starts = rng.uniform(0, duration, rng.poisson(source["arrival_rate"] * duration))
        starts = np.floor(starts) if slotted else starts
        sign = np.repeat([1, -1], len(starts))
        yield (
            np.concatenate([starts, starts + sampler(source["duration"], rng)(len(starts))]),
            sign * source["peak_rate"],
            sign,
        )
        return
    if source["type"] == "on_off":
        source = source | {
            "rates": [0, source["peak_rate"]],
            "transitions": [[0, 1], [1, 0]],
            "holding": [source["off"], source["on"]],
        }
    for _ in range(source.get("count", 1)):
        count = int(2 * duration / min(sampler(law, rng)(1000).mean() for law in source["holding"]) / 1.5)
        choices = [rng.choice(len(row), count, p=row).tolist() for row in source["transitions"]]
        state, states = 0, []
        for step in range(count):
            states.append(state := choices[state][step])
        lengths = np.choose(states, [sampler(law, rng)(count) for law in source["holding"]])
        assert lengths.sum() > duration
        rates = np.array(source["rates"], dtype=float)[states]
        yield np.cumsum(lengths) - lengths, np.diff(rates, prepend=0), np.diff(1 * (rates > 0), prepend=0)


def segments(model, duration, rng):
    """Start, length, net rate and activity of each stretch of constant input; in slotted time, of each slot."""
    slotted, constant = model.get("slotted", False), sum(source.get("rate", 0) for source in model["sources"])
    parts = [part for s in model["sources"] if "rate" not in s for part in rate_changes(s, duration, slotted, rng)]
    times, rates, senders = (np.concatenate(column) for column in zip(*parts, strict=True))
    starts = np.arange(float(duration)) if slotted else np.unique(np.append(0, times[times < duration]))
    place = np.searchsorted(starts, times[times < duration])
    rate, sending = (
        np.cumsum(np.bincount(place, column[times < duration], len(starts))) for column in (rates, senders)
    )
    return starts, np.diff(starts, append=duration), np.round(rate + constant - model["capacity"], 9), sending > 0.5


def spell_lengths(on, starts, time_on):
    """Of each run of consecutive segments that are on: when it began, and how long it lasted."""
    begins = on & ~np.append(False, on[:-1])
    return starts[begins], np.bincount(np.cumsum(begins)[on] - 1, time_on[on])


def simulate(model, measure, level, duration, seed):
    """The estimate and its standard error."""
    starts, lengths, net, active = segments(model, duration, np.random.default_rng(seed))
    slotted, buffer = model.get("slotted", False), level if "loss" in measure else model.get("buffer", np.inf)
    content, contents = 0.0, [0.0]
    for change in (net * lengths).tolist():
        content = min(content + change, buffer)
        contents.append(content := content if content > 1e-9 else 0.0)
    before, after = np.array(contents[:-1]), np.array(contents[1:])
    when, weight = starts, lengths
    if measure == "tail" and not slotted:
        crossing = np.clip((level - before) / np.where(net, net, 1e-300), 0, lengths)
        score = np.where(net >= 0, lengths - crossing, crossing)
    elif measure in ("tail", "pmf"):
        score = after > level if measure == "tail" else after == level
    elif "loss" in measure:
        score = np.maximum(before + net * lengths - buffer, 0)
        weight = (net + model["capacity"]) * lengths if measure == "loss_fraction" else lengths
    elif measure == "tail_at_onset":
        weight = active & ~np.append(True, active[:-1])
        score = weight & (before > level)
    else:
        if measure == "activity_period" or slotted:
            when, spells = spell_lengths(active if measure == "activity_period" else after > 0, starts, lengths)
        else:
            begins, draining = (before == 0) & (after > 0), (before > 0) & (after == 0)
            time_on = np.where(draining, before / np.where(net, -net, 1), lengths * (after > 0))
            when, spells = starts[begins], np.bincount(np.cumsum(begins), time_on)[1:]
        score, weight = spells > level, np.ones(len(spells))
    batch = (when / duration * (BATCHES + 1)).astype(int)  # the first warms up
    scores, weights = (np.bincount(batch, column, BATCHES + 1)[1:] for column in (score, weight))
    value = scores.sum() / weights.sum()
    return value, np.std(scores - value * weights, ddof=1) * np.sqrt(BATCHES) / weights.sum()
