"""Small healthy logs of each family, as keyword arguments."""

import numpy as np
import pandas as pd

import slope_nb as sl


def continuous(n=2000, seed=0):
    """Rewards peak at 0.6. The target, 0.5, is worth 0.96."""
    rng = np.random.default_rng(seed)
    action = rng.random(n)
    reward = 1 - 4 * (action - 0.6) ** 2 + rng.normal(0, 0.2, n)
    columns = {"action": action, "reward": reward, "propensity": np.ones(n)}
    return columns | {"target_action": np.full(n, 0.5), "bounds": (0, 1)}


def discrete(n=2000, seed=0):
    """Four actions. The target is worth 0.6."""
    rng = np.random.default_rng(seed)
    logging, target = np.array([0.6, 0.25, 0.1, 0.05]), np.array([0.1, 0.2, 0.3, 0.4])
    action = rng.choice(4, n, p=logging)
    reward = 1.0 * (rng.random(n) < 0.2 * (action + 1))
    return {"reward": reward, "propensity": logging[action], "target_propensity": target[action]}


def episodes(n=400, steps=5, seed=0, model=True):
    """Action 1 pays 1, and the target takes it with probability 0.7. The model is exact."""
    rng = np.random.default_rng(seed)
    took = rng.random((n, steps)) < 0.5
    v = np.tile(0.7 * np.arange(steps, 0, -1), (n, 1))
    columns = {
        "reward": took + rng.normal(0, 0.3, took.shape),
        "propensity": np.full(took.shape, 0.5),
        "target_propensity": np.where(took, 0.7, 0.3),
    }
    return columns | ({"q": v - 0.7 + took, "v": v} if model else {})


def long_table(arrays, lengths=None):
    """(n, H) arrays as one row a step, with episode i cut to lengths[i] steps."""
    episode, step = np.indices(arrays["reward"].shape)
    table = pd.DataFrame(
        {k: x.ravel() for k, x in {**arrays, "episode": episode, "step": step}.items()}
    )
    return (
        table
        if lengths is None
        else table[table.step < lengths[table.episode]].reset_index(drop=True)
    )


FAMILIES = {
    "continuous": (sl.evaluate_continuous, continuous, 0.96),
    "discrete": (sl.evaluate_discrete, discrete, 0.6),
    "episodes": (sl.evaluate_episodes, episodes, 3.5),
}
