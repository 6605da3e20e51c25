"""Sizes and speeds, for sources that give none or give them in another form."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from input_pipeline.scene import AgentClass

_SIZES_M = {
    AgentClass.UNKNOWN: (4.5, 2.0),  # Sources that give no class track mostly cars.
    AgentClass.CAR: (4.5, 2.0),
    AgentClass.TRUCK: (7.0, 2.5),
    AgentClass.BUS: (11.0, 2.9),
    AgentClass.TRAILER: (12.0, 2.9),
    AgentClass.CONSTRUCTION_VEHICLE: (6.5, 2.8),
    AgentClass.EMERGENCY_VEHICLE: (5.5, 2.2),
    AgentClass.MOTORCYCLE: (2.1, 0.8),
    AgentClass.BICYCLE: (1.8, 0.6),
    AgentClass.PEDESTRIAN: (0.7, 0.7),
    AgentClass.ANIMAL: (0.8, 0.4),
    AgentClass.OBJECT: (1.0, 1.0),
}
_SIZE_TABLE_M = np.array([_SIZES_M[kind] for kind in AgentClass])


def default_sizes_m(classes: ArrayLike) -> Float[np.ndarray, "*agents 2"]:
    """Returns a typical length and width for each `AgentClass`."""
    return _SIZE_TABLE_M[np.asarray(classes, int)]


def signed_speed_mps(
    velocity_mps: Float[np.ndarray, "*states 2"], heading_rad: Float[np.ndarray, "*states"]
) -> Float[np.ndarray, "*states"]:
    """Returns the velocity's length, negative where it opposes the heading however slightly."""
    x_mps, y_mps = velocity_mps[..., 0], velocity_mps[..., 1]
    is_reversing = x_mps * np.cos(heading_rad) + y_mps * np.sin(heading_rad) < 0
    return np.where(is_reversing, -1, 1) * np.hypot(x_mps, y_mps)
