"""The route by transform on Dask's workers, all on this machine."""

import os
import signal

import grids
import pytest
from distributed import Client, LocalCluster

from qbdh2 import InvalidInputError, QbdError
from qbdh2.routes.transform import cluster
from qbdh2.routes.transform.cluster import SpreadPoints

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def test_workers_share_the_points_and_may_die(monkeypatch):
    chain, calls, solve, doomed = grids.line(3, 0.5, 0.2).chain(), [], SpreadPoints.lowest_tiers, []
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}

    def watched(self, sources):
        if doomed and len(calls) == 3:
            os.kill(client.run(os.getpid)[doomed.pop()], signal.SIGKILL)
        found = solve(self, sources)
        calls.append(len(self._shares))
        return found

    monkeypatch.setattr(SpreadPoints, "lowest_tiers", watched)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        pi = chain.stationary(client=client)
        assert (pi.method, pi.moment(1), set(calls)) == (
            "transform",
            pytest.approx(1, rel=1e-6),
            {2},
        )

        calls.clear()
        doomed.append(min(client.nthreads()))
        victim = doomed[0]
        assert chain.stationary(client=client).moment(1) == pytest.approx(1, rel=1e-6)
        assert victim not in client.nthreads()

        local.scale(0)
        client.retire_workers(list(client.nthreads()), close_workers=True)
        monkeypatch.setattr(cluster, "_PATIENCE", 0.1)
        with pytest.raises(QbdError, match="Dask cluster"):
            chain.stationary(client=client)
    assert pi.tail(45) == pytest.approx(0.5**45, rel=1e-6)
    with pytest.raises(InvalidInputError, match="must be running"):
        chain.stationary(client=client)
