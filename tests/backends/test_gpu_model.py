from experiments.gpu_model.__main__ import modelled
from experiments.gpu_model.trace import Counts, Warp
from gpuq import Sum
from gpuq.backends.blocks import Batch
from gpuq.estimators.plan import Plan
from gpuq.families.base import Question
from gpuq.families.measures import TAIL
from gpuq.families.registry import make_plan
from gpuq.results.hdf5 import read_scenario
from gpuq.spec import replaced
from tests.paths import kernel_of
from tests.paths.steady import LOMAX


def test_the_trace_sees_lanes_that_part_ways():
    """With no term to draw, every lane starts and ends a replication in each step."""
    plan = make_plan(Question(Sum(terms=LOMAX, count=1), TAIL, 1e6), "conditional")
    assert isinstance(plan, Plan)
    alike, unlike = (
        Counts(*Warp(Batch(k, 1, 2**20, 512), 1).run()[0]) for k in (plan.kernel, kernel_of("conditional"))
    )
    assert alike.busy > 0.8 > unlike.busy > 1 / 32


def test_a_run_is_modelled(scenario):
    loaded = read_scenario(scenario(swap=("[10, 1e4]", "[1e4, 1e5]")))
    run, (kernel,) = modelled("queue", replaced(loaded, run=loaded.run.overridden(method="conditional")))
    assert run["Most rounds of a level"] == "1" and kernel["Kernel"].startswith("SumKernel")
