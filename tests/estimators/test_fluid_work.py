"""Where a fluid plan spends its work. Plans do not depend on the seed, so these have no false alarms."""

import numpy as np

from gpuq import Fluid, OnOff, laws
from gpuq.families.base import Question
from gpuq.families.fluid import tuning
from gpuq.families.fluid.planner import fluid_plan
from gpuq.families.fluid.twin.replication import words_for
from gpuq.families.measures import TAIL

SOURCES = OnOff(count=25, peak_rate=2, on=laws.DiscretePareto(alpha=3), off=laws.Geometric(p=0.05))
LINK = Fluid(capacity=3, slotted=True, sources=[SOURCES])


def plan_at(model, level):
    return fluid_plan(Question(model, TAIL, level), "auto")


def test_a_lane_has_room_for_the_paths_of_minor_proposals():
    kernel = plan_at(LINK._replace(sources=[SOURCES._replace(count=20)]), 1000).kernel
    work = kernel.proposals.drawn_shares() * kernel.proposals.events
    assert work @ [words_for(events) > kernel.switch_words for events in kernel.proposals.events] < 0.1 * work.sum()


def test_a_dear_stage_spends_the_error_that_earlier_ones_left(monkeypatch):
    plan = plan_at(LINK, 3000)
    monkeypatch.setattr(tuning, "DEAR_STAGE", np.inf)
    exact = plan_at(LINK, 3000)
    assert plan.kernel.proposals.events.max() < exact.kernel.proposals.events.max() / 3
    assert exact.relative_doubt < plan.relative_doubt < tuning.COARSENING_ERROR


def test_a_faster_route_keeps_its_share_of_a_window(monkeypatch):
    on = laws.Lomax(alpha=1.8, mean=1)
    slow = OnOff(peak_rate=1.1, on=on, off=laws.Exponential(mean=2))
    bursts = OnOff(peak_rate=50, on=on._replace(mean=0.1), off=laws.Exponential(mean=3000))

    def share_of_bursts():
        kernel = plan_at(Fluid(capacity=1, sources=[slow, bursts]), 1e7).kernel
        return kernel.proposals.share[kernel.proposals.horizon < 2 * kernel.statistic.window].sum()

    share = share_of_bursts()
    monkeypatch.setattr(tuning, "LEAST_WINDOW_SHARE", 1.0)
    assert share >= share_of_bursts() > 0.01
