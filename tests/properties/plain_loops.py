"""The estimators as slow loops that follow their definitions and share no code with the package."""

import math

import numpy as np

DENSITY = {
    "boxcar": lambda u: 0.5 * (abs(u) <= 1),
    "epanechnikov": lambda u: 0.75 * max(1 - u * u, 0),
    "gaussian": lambda u: math.exp(-u * u / 2) / math.sqrt(2 * math.pi),
}
CUMULATIVE = {
    "boxcar": lambda u: (min(max(u, -1), 1) + 1) / 2,
    "epanechnikov": lambda u: 0.5 + 0.75 * (u := min(max(u, -1), 1)) - 0.25 * u**3,
    "gaussian": lambda u: (1 + math.erf(u / math.sqrt(2))) / 2,
}


def kernel_weight(action, target, propensity, h, kernel, bounds):
    weight = 1 / propensity
    for a, t in zip(action, target, strict=True):
        weight *= DENSITY[kernel]((a - t) / h) / h
        if bounds:
            below, above = (CUMULATIVE[kernel]((edge - t) / h) for edge in bounds)
            weight /= above - below
    return weight


def threshold_weight(x, t, family):
    if x <= t and (family != "shrink" or t == math.inf):
        return x
    return {"clip": t, "switch": 0.0, "shrink": t * x / (x * x + t)}[family]


def one_step_terms(weights, columns, normalize):
    "Terms whose mean is the estimate. Normalised ones are the delta method's, with its variance."
    zeros = np.zeros(len(weights))
    residuals = columns["reward"] - columns.get("q", zeros)
    scale = np.mean(weights) if normalize else 1
    centre = np.average(residuals, weights=weights) if normalize else 0
    rows = zip(weights, residuals, columns.get("v", zeros), strict=True)
    return np.array([v + centre + w / scale * (e - centre) for w, e, v in rows])


def continuous(columns, *, bandwidths, kernel, bounds, normalize):
    "Each rung's terms, by parameter, in ladder order. So too for the next two."
    rows = list(zip(*(columns[k] for k in ("action", "target_action", "propensity")), strict=True))
    weights = {h: [kernel_weight(*row, h, kernel, bounds) for row in rows] for h in bandwidths}
    return {h: one_step_terms(weights[h], columns, normalize) for h in sorted(weights)}


def discrete(columns, *, thresholds, family, normalize):
    ratios = columns["target_propensity"] / columns["propensity"]
    weights = {t: [threshold_weight(x, t, family) for x in ratios] for t in thresholds}
    return {t: one_step_terms(weights[t], columns, normalize) for t in sorted(weights)[::-1]}


def episodes(columns, *, horizons, discount, normalize):
    r = columns["reward"]
    n, steps = r.shape
    v = np.c_[columns.get("v", 0 * r), np.zeros(n)]
    rho = [np.ones(n)]
    for h in range(steps):
        rho.append(rho[-1] * columns["target_propensity"][:, h] / columns["propensity"][:, h])
    if normalize:
        rho = [weights / weights.mean() for weights in rho]

    def terms(eta):
        total = discount**eta * rho[eta] * v[:, eta]
        for h in range(eta):
            total += discount**h * rho[h + 1] * r[:, h]
            if "q" in columns:
                total += discount**h * (rho[h] * v[:, h] - rho[h + 1] * columns["q"][:, h])
        return total

    return {eta: terms(eta) for eta in sorted(horizons, reverse=True)}


def trajectories(world, q_table):
    "Every trajectory of `world` from state 0, as a log, and each one's chance under the logger."
    v_table = (world.target * q_table).sum(axis=-1)

    def extend(step, state):
        if step == world.horizon or state == 2:
            yield 1.0, [(1, 1, 0, 0, 0)] * (world.horizon - step)
            return
        for action, after in zip(*np.nonzero(world.move[state]), strict=True):
            at = state, action
            row = world.logger[at], world.target[at], world.reward[at][after]
            row += q_table[step][at], v_table[step, state]
            for chance, rest in extend(step + 1, after):
                yield chance * world.logger[at] * world.move[at][after], [row, *rest]

    chances, rows = zip(*extend(0, 0), strict=True)
    names = "propensity", "target_propensity", "reward", "q", "v"
    return dict(zip(names, np.array(rows, float).transpose(2, 0, 1), strict=True)), np.array(
        chances
    )


def true_value(world):
    "The target's value from state 0, by backward induction."
    value = np.zeros(3)
    for _ in range(world.horizon):
        q = (world.move * (world.reward + world.discount * value)).sum(axis=-1)
        value = np.append((world.target * q).sum(axis=-1), 0)
    return value[0]
