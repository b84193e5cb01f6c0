"""Seeded inner-loop problems, and their optimum by brute force."""

import itertools

import numpy as np

from multipack.supervisor.mpc.problem import new_problem

ONE = [[15, 15, 15, 15, 6, 6, 5, 5, 4, 4, 4]]
TWO = [[15, 15, 6, 5, 4, 4], [12, 12, 7, 4, 2, 1]]
THREE = [[8, 4, 2, 1]] * 3


def random_problem(rng, sizes, stages=1, limits=False, drift_v=0.5, floor_v=-np.inf):
    """`sizes` has a list of module sizes, in cells, for each pack."""
    stops = np.cumsum([len(pack) for pack in sizes])
    problem = new_problem(np.r_[0, stops[:-1]], stops, np.geomspace(0.01, 1.0, stages + 1)[1:])
    head, packs, modules = problem.head, problem.packs, problem.modules
    head["voltage_weight"], head["current_weight"] = 2.0, rng.choice([1.0, 10.0, 60.0])
    head["switch_cost"] = rng.choice([0.05, 0.3, 2.0])
    modules["size"] = np.concatenate(sizes)
    modules["voltage_v"] = modules["size"] * rng.normal(3.7, 0.04, len(modules))
    modules["previous"] = rng.random(len(modules)) < 0.65
    modules["price"] = rng.normal(0, head["switch_cost"][0], (len(modules), 1))
    modules["high"][rng.random(len(modules)) < 0.05] = 0
    modules["low"][(rng.random(len(modules)) < 0.05) & (modules["high"][:, 0] == 1), 0] = 1
    share = rng.uniform(0.7, 1.3, len(packs))
    packs["share"] = share / share.sum()
    held_v = np.add.reduceat(modules["voltage_v"] * modules["previous"], packs["start"])
    common_v = rng.normal(0, 3) + np.cumsum(rng.normal(0, drift_v, 8))
    packs["offset_v"] = (rng.normal(0, 0.5, len(packs)) - held_v)[:, None] + common_v
    head["low_v"] = floor_v
    if limits:
        head["high_v"] = rng.uniform(0, 2)
        packs["high_v"] = rng.uniform(0.2, 3, (len(packs), 1))
        packs["low_v"] = -rng.uniform(0.2, 3, (len(packs), 1))
    problem.plan[:] = modules["previous"]
    return problem


def brute_force(problem):
    """The optimal cost, by dynamic programming over every joint config. Shares no code with `score`."""
    head, packs, modules = problem.head[0], problem.packs, problem.modules
    lowest = modules["low"].min(axis=1)
    configs = np.array(list(itertools.product((0, 1), repeat=len(modules)))) + lowest
    cost = head["switch_cost"] * np.abs(configs - modules["previous"]).sum(axis=1)
    for k in range(head["stages"]):
        if k:  # the cheapest way to arrive, one module at a time
            cube = cost.reshape((2,) * len(modules))
            for axis in range(len(modules)):
                cube = np.minimum(cube, np.flip(cube, axis) + head["switch_cost"])
            cost = cube.ravel()
        errors = (
            np.add.reduceat(configs * modules["voltage_v"], packs["start"], axis=1) + packs["offset_v"][:, k]
        )
        link = errors @ packs["share"]
        apart = errors - link[:, None]
        price, low, high = modules["price"][:, k], modules["low"][:, k], modules["high"][:, k]
        rate = head["voltage_weight"] * link**2 + head["current_weight"] * apart**2 @ packs["share"]
        rate += configs @ price - np.minimum(price * low, price * high).sum()
        allowed = np.all((low <= configs) & (configs <= high), axis=1) & (link <= head["high_v"][k])
        allowed &= link >= head["low_v"][k]
        allowed &= np.all((packs["low_v"][:, k] <= apart) & (apart <= packs["high_v"][:, k]), axis=1)
        cost = np.where(allowed, cost + head["length_s"][k] * rate, np.inf)
    return cost.min()
