"""Run simulator calls in parallel on a Dask cluster.

The cluster here is two processes on this machine. For a real one, give ``Client`` the scheduler's
address or a cluster from dask-jobqueue; nothing else changes.

Needs Dask: pip install "pyomo_blackbox[dask]".
"""

import pyomo.environ as pyo
from dask.distributed import Client, LocalCluster
from scipy.integrate import solve_ivp

from pyomo_blackbox import ExternalBlackBox


def tracking_error(gain, reset_time):
    """The integrated squared error, plus effort, of a PI controller on three lags in series."""

    def rates(_, state):
        first, second, level, integral, _ = state
        error = 1 - level
        valve = gain * (error + integral / reset_time)
        penalty = error**2 + 0.1 * (valve - 1) ** 2
        return [valve - first, first - second, second - level, error, penalty]

    return solve_ivp(rates, (0, 40), [0] * 5, rtol=1e-8, atol=1e-10).y[-1, -1]


def build_model():
    m = pyo.ConcreteModel()
    m.gain = pyo.Var(bounds=(0.2, 3))
    m.reset_time = pyo.Var(bounds=(2, 12))
    m.loop = ExternalBlackBox(function=tracking_error, inputs=[m.gain, m.reset_time])
    m.error = pyo.Objective(expr=m.loop.output)
    return m


def main():
    m = build_model()
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        results = pyo.SolverFactory("blackbox").solve(m, max_evals=40, executor=client)

    print(f"Gain             {pyo.value(m.gain):6.3f}")
    print(f"Reset time       {pyo.value(m.reset_time):6.3f}")
    print(f"Tracking error   {pyo.value(m.error):6.3f}")
    print(f"Simulator calls  {results.blackbox.n_evals:6d}")


if __name__ == "__main__":
    main()
