"""Size a help desk, simulated in SimPy, under a limit on the mean wait.

Each call simulates a stretch of random arrivals, so the wait is noisy: skewed, and far more so
when the desk is busy. Erlang's formula gives the true mean, against which the answer is checked.
Needs ``pip install pyomo_blackbox[simpy]``.
"""

import math
import random

import pyomo.environ as pyo
import simpy
from scipy.optimize import brentq

from pyomo_blackbox import ExternalBlackBox

ARRIVALS = 8.0  # Customers an hour.
LONGEST_WAIT = 0.1  # Hours.
WARM_UP, CUSTOMERS = 50, 500
AGENTS, SPEEDS = (2, 12), (0.5, 4.0)  # A speed is in customers an hour.


class Desk:
    """An M/M/c queue. A call returns the mean wait of the customers after the warm-up."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def __call__(self, agents, speed):
        clock = simpy.Environment()
        staff, waits = simpy.Resource(clock, agents), []

        def customer():
            arrived = clock.now
            with staff.request() as turn:
                yield turn
                waits.append(clock.now - arrived)
                yield clock.timeout(self.random.expovariate(speed))

        def arrivals():
            for _ in range(WARM_UP + CUSTOMERS):
                yield clock.timeout(self.random.expovariate(ARRIVALS))
                clock.process(customer())

        clock.process(arrivals())
        clock.run()
        return sum(waits[WARM_UP:]) / CUSTOMERS


def hourly_cost(agents, speed):
    return agents * (10 + 4 * speed**2)


def build_model(seed=0):
    m = pyo.ConcreteModel()
    m.agents = pyo.Var(domain=pyo.Integers, bounds=AGENTS)
    m.speed = pyo.Var(bounds=SPEEDS)
    m.wait = ExternalBlackBox(function=Desk(seed), inputs=[m.agents, m.speed], noisy=True)
    m.keeps_up = pyo.Constraint(expr=m.agents * m.speed >= 1.05 * ARRIVALS)
    m.service_level = pyo.Constraint(expr=m.wait.output <= LONGEST_WAIT)
    m.cost = pyo.Objective(expr=hourly_cost(m.agents, m.speed))
    return m


def erlang_wait(agents, speed):
    """The mean wait in the steady state, by Erlang's C formula."""
    load = ARRIVALS / speed
    queued = load**agents / math.factorial(agents) / (1 - load / agents)
    served_at_once = sum(load**busy / math.factorial(busy) for busy in range(agents))
    return queued / (queued + served_at_once) / (agents * speed - ARRIVALS)


def erlang_optimum():
    """The least cost: for each number of agents, that of the slowest speed that will do."""

    def slowest(agents):
        return brentq(lambda s: erlang_wait(agents, s) - LONGEST_WAIT, 1.01 * ARRIVALS / agents, 20)

    return min(hourly_cost(agents, slowest(agents)) for agents in range(AGENTS[0], AGENTS[1] + 1))


def main():
    m = build_model()
    print(pyo.SolverFactory("blackbox").solve(m, max_evals=120).blackbox)
    print(f"By Erlang's formula the wait there is {erlang_wait(m.agents.value, m.speed.value):.4f}")
    print(f"and the least cost is {erlang_optimum():.2f}.")


if __name__ == "__main__":
    main()
