"""The family of queues with several servers."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import Plan
from gpuq.estimators.walk.planner import guided_plan
from gpuq.families.base import Family, Question, Unstable, check_stable, refuse_conditional
from gpuq.families.recursion.family import FAMILY as RECURSIONS
from gpuq.families.recursion.model import GG1
from gpuq.families.recursion.setup import of_recursion
from gpuq.families.servers import theory
from gpuq.families.servers.crude import crude_plan
from gpuq.families.servers.model import GGc
from gpuq.families.servers.planner import servers_plan
from gpuq.families.servers.station import Station
from gpuq.families.traces import Extent
from gpuq.laws.base import table_of
from gpuq.theory.statement import NotApplicable, Statement, require

_TABLE_ERROR = 1e-9  # a wait can add no more to a chance this near 1


def _one_server(model: GGc) -> GG1:
    return GG1(service=model.service, interarrival=model.interarrival)


def _of_one_server(question: Question[GGc]) -> Question[GG1]:
    """The same question about the wait at one server."""
    return Question(_one_server(question.model), question.measure, question.level)


def _is_gg1(model: GGc) -> bool:
    return model.servers == 1 and model.delay == "wait"


class ServersFamily(Family[GGc]):
    models = (GGc,)
    bounds = {"two-moment approximation": theory.two_moments}

    def plan(self, question: Question[GGc], method: str) -> Plan:
        if _is_gg1(question.model):
            return RECURSIONS.plan(_of_one_server(question), method)
        station = Station.of(question.model)
        if method == "crude":
            return crude_plan(station, question.level)
        if station.servers == 1:
            setup = replace(of_recursion(_of_one_server(question)), measure="workload", residual=station.service)
            return guided_plan(setup, station.lower_bound(question.level))
        return servers_plan(station, question.level, method)

    def check(self, question: Question[GGc]) -> None:
        model = question.model
        if model._critical() and not model._never_fills() and math.isfinite(erlangs := model._erlangs()):
            raise Unstable(
                f"the queue is unstable: its jobs would keep {erlangs:.6g} servers busy, and it has {model.servers}; "
                "it needs more than that",
                "model.servers",
            )
        check_stable(question)

    def check_conditional(self, question: Question[GGc]) -> None:
        if not _is_gg1(question.model):
            refuse_conditional()
        RECURSIONS.check_conditional(_of_one_server(question))

    def certain(self, question: Question[GGc]) -> float | None:
        unaided = Station.of(question.model).unaided(question.level)
        return unaided if question.model._never_fills() or unaided > 1 - _TABLE_ERROR else None

    def asymptote(self, question: Question[GGc]) -> Statement:
        model, service = question.model, table_of(question.model.service)
        if model.delay == "sojourn" and theory.tail_exponent(model._replace(delay="wait")) > service.tail_index:
            return Statement("the customer's own service", float(service.sf(question.level)))
        require(model.servers == 1, "for several servers only the exponent is known")
        require(model.delay == "wait" or service.subexponential, "the service is not subexponential")
        return RECURSIONS.asymptote(_of_one_server(question))

    def tail_exponent(self, question: Question[GGc]) -> float:
        return theory.tail_exponent(question.model)

    def has_density(self, question: Question[GGc]) -> bool:
        return table_of(question.model.service).is_spread

    def exact(self, question: Question[GGc], levels: list[float]) -> tuple[str, Array]:
        try:
            return theory.solve(question.model, levels)
        except NotApplicable:
            if not _is_gg1(question.model):
                raise
        return RECURSIONS.exact(_of_one_server(question), levels)

    def facts(self, model: GGc) -> dict[str, float]:
        facts = {"load": model._load(), "mean number of busy servers": model._erlangs()}
        if table_of(model.service).subexponential:
            facts["long jobs at once that overload the other servers"] = theory.long_jobs_needed(model)
        if math.isfinite(exponent := theory.tail_exponent(model)):
            facts["exponent of the tail's power law"] = exponent
        with suppress(NotApplicable):
            facts["decay rate of the wait"] = theory.decay_rate(model)
        return facts

    def trace(self, model: GGc, extent: Extent, rng: np.random.Generator) -> dict[str, Array]:
        return RECURSIONS.trace(_one_server(model), extent, rng)


FAMILY = ServersFamily()
