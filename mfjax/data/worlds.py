"""A few futures of a whole scene, each made of one mode of every agent.

Many futures are drawn from the agents' own probabilities, given that collisions are rare. Lloyd's
algorithm then finds the worlds that leave the draws nearest to one of them, by the sum of the
agents' final distances. A world's probability is the share of the draws that are nearest to it.
"""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from mfjax.data.collisions import Bodies, collisions

_DRAWS = 512
_SWEEPS = 3
_COLLISION_NATS = 3.0
# What a world pays for a collision. It rises slowly, so that whoever loses least gives way.
_COLLISION_COSTS_M = (0.25, 0.5, 1.0, 2.0, 4.0)
_TIE_M = 1e-4  # A mode must be this much better than an earlier one, so rounding picks none.

Choices = Int[np.ndarray, "agents futures"]


def choose_worlds(
    bodies: Bodies, weights: Float[np.ndarray, "agents modes"], count: int
) -> tuple[Int[np.ndarray, "agents worlds"], Float[np.ndarray, "worlds"]]:
    """Returns each agent's mode in up to `count` worlds, and their probabilities, highest first."""
    if len(weights) == 1 and np.count_nonzero(weights) <= count:
        likeliest = np.argsort(-weights[0], kind="stable")[: np.count_nonzero(weights)]
        return likeliest[None], weights[0, likeliest]
    order = _intrinsic_order(bodies, weights)
    bodies, weights = Bodies(*(part[order] for part in bodies)), weights[order]
    conflicts, ends_m = _Conflicts(*collisions(bodies), len(weights)), bodies.centre_m[..., -1]
    cells = _Cells(_draw(weights, conflicts), abs(ends_m[:, :, None] - ends_m[:, None]))
    worlds = cells.costs_m(np.zeros(_DRAWS, int), 1).argmin(axis=1)
    for collision_m in _COLLISION_COSTS_M:
        worlds = cells.filled(worlds, count)
        costs_m = cells.costs_m(cells.nearest(worlds), worlds.shape[1])
        worlds = conflicts.swept(worlds, costs_m, collision_m)
    shares = np.bincount(cells.nearest(worlds), minlength=worlds.shape[1]) / _DRAWS
    kept = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    return worlds[order.argsort()][:, kept], shares[kept]


def _intrinsic_order(bodies: Bodies, weights: np.ndarray) -> Int[np.ndarray, "agents"]:
    """Orders the agents by what stays the same when a scene is moved, turned or reordered."""
    present_m = bodies.centre_m[:, 0, 0]
    travel_m = (weights * abs(bodies.centre_m[..., -1] - present_m[:, None])).sum(axis=1)
    return np.lexsort([travel_m, abs(present_m - present_m.mean()).round(3)])


class _Conflicts:
    """The modes that collide, and teams of agents within which none can, who may choose at once."""

    def __init__(
        self,
        pairs: Int[np.ndarray, "pairs 2"],
        collides: Bool[np.ndarray, "pairs modes modes"],
        agents: int,
    ):
        self._modes = modes = collides.shape[1]
        pair, own, theirs = collides.nonzero()
        cells = pairs[pair, 0] * modes + own, pairs[pair, 1] * modes + theirs
        half = scipy.sparse.csr_array(
            (np.ones(len(pair), np.float32), cells), (agents * modes,) * 2
        )
        matrix, teams = half + half.T, np.zeros(agents, int)
        earlier: dict[int, list[int]] = {}
        for one, other in pairs.tolist():
            earlier.setdefault(other, []).append(one)
        for agent in sorted(earlier):
            taken = set(teams[earlier[agent]].tolist())
            teams[agent] = min(set(range(len(taken) + 1)) - taken)
        members = [np.flatnonzero(teams == team) for team in range(teams.max() + 1)]
        self._teams = [
            (m, matrix[(m[:, None] * modes + np.arange(modes)).ravel()]) for m in members
        ]

    def __bool__(self) -> bool:
        return len(self._teams) > 1

    def swept(
        self, choices: Choices, costs: Float[np.ndarray, "agents modes futures"], collision: float
    ) -> Choices:
        """Lets each agent in turn take its cheapest mode, given what the others have taken."""
        choices, is_taken = choices.copy(), _one_hot(choices, self._modes)
        for team, matrix in self._teams:
            hits = matrix @ is_taken.reshape(-1, choices.shape[1])
            choices[team] = (
                costs[team] + collision * hits.reshape(len(team), self._modes, -1)
            ).argmin(1)
            is_taken[team] = _one_hot(choices[team], self._modes)
        return choices


def _draw(weights: Float[np.ndarray, "agents modes"], conflicts: _Conflicts) -> Choices:
    """Gibbs sampling. The cheapest mode under Gumbel noise is a draw from the probabilities."""
    rng, size = np.random.default_rng(0), (*weights.shape, _DRAWS)
    with np.errstate(divide="ignore"):
        surprise = -np.log(weights)[..., None]
    draws = (surprise - rng.gumbel(size=size)).argmin(axis=1)
    for _ in range(_SWEEPS if conflicts else 0):
        draws = conflicts.swept(draws, surprise - rng.gumbel(size=size), _COLLISION_NATS)
    return draws


class _Cells:
    """The draws, as they fall to the nearest of some worlds."""

    def __init__(self, draws: Choices, apart_m: Float[np.ndarray, "agents modes modes"]):
        self._apart_m, self._agents = apart_m, np.arange(len(apart_m))[:, None]
        self._is_drawn = _one_hot(draws, apart_m.shape[1]).reshape(-1, _DRAWS).astype(np.float64)

    def nearest(self, worlds: Choices) -> Int[np.ndarray, "draws"]:
        from_modes_m = (
            self._apart_m[self._agents, worlds].swapaxes(0, 1).reshape(worlds.shape[1], -1)
        )
        return (
            from_modes_m @ self._is_drawn + _TIE_M * np.arange(worlds.shape[1])[:, None]
        ).argmin(0)

    def costs_m(self, nearest: np.ndarray, count: int) -> Float[np.ndarray, "agents modes worlds"]:
        """Returns the mean distance of each mode from the draws of each world."""
        counts = self._counts(nearest, count)
        mean_m = self._apart_m @ counts / counts.sum(axis=1, keepdims=True).clip(1)
        return mean_m + _TIE_M * np.arange(mean_m.shape[1])[:, None]

    def filled(self, worlds: Choices, count: int) -> Choices:
        """Drops the worlds that have no draws, and adds the most useful changes of one agent."""
        worlds = worlds[:, np.unique(self.nearest(worlds))]
        while worlds.shape[1] < count:
            counts = self._counts(self.nearest(worlds), worlds.shape[1]).swapaxes(1, 2)
            now_m = self._apart_m[self._agents, worlds]
            saved_m = (now_m[:, :, None] - self._apart_m[:, None] - _TIE_M).clip(0)
            gains_m = (saved_m * counts[:, :, None]).sum(axis=-1)
            if not gains_m.any():
                break
            agent, world, mode = np.argwhere(gains_m >= (1 - 1e-4) * gains_m.max())[0]
            worlds = np.column_stack([worlds, worlds[:, world]])
            worlds[agent, -1] = mode
        return worlds

    def _counts(self, nearest: np.ndarray, count: int) -> Float[np.ndarray, "agents modes worlds"]:
        return (self._is_drawn @ np.eye(count)[nearest]).reshape(len(self._agents), -1, count)


def _one_hot(choices: Choices, modes: int) -> Float[np.ndarray, "agents modes futures"]:
    return (choices[:, None] == np.arange(modes)[:, None]).astype(np.float32)
