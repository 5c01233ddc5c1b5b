import os
import signal
import socket

import pytest
from distributed import Client, LocalCluster

import gpuq
from gpuq.engine.cluster import ClusterWorkers
from tests.engine.test_runs import LEVELS, assert_same
from tests.paths.steady import MG1


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_cluster_stops_at_the_precision_asked_for(client, scenario, start_gpuq):
    process = start_gpuq("run", scenario(), "--seed", 2, "--scheduler", client.scheduler.address)
    assert process.wait(120) == 0, process.communicate()
    assert_same(gpuq.load("queue.h5"), gpuq.run("queue.toml", seed=2))
    assert "Dask" in gpuq.load("queue.h5").device


def test_a_lost_worker_costs_only_time(client, monkeypatch):
    victims, submit, futures = list(client.run(os.getpid).values())[:1], ClusterWorkers._submit, []

    def submit_then_kill(workers, *arguments):
        futures.append(submit(workers, *arguments))
        if len(futures) == 3:
            os.kill(victims.pop(), signal.SIGKILL)
        return futures[-1]

    monkeypatch.setattr(ClusterWorkers, "_submit", submit_then_kill)
    spread = gpuq.estimate(MG1, LEVELS, replications=600_000, seed=4, client=client)
    assert not victims
    assert_same(spread, gpuq.estimate(MG1, LEVELS, replications=600_000, seed=4))


def test_no_socket_is_opened_without_a_cluster(monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("a socket was opened"))
    assert gpuq.estimate(MG1, LEVELS, rtol=0.1).status[0] == "ok"
