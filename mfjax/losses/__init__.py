"""Training objectives, as pure functions that return a value for each example."""

from mfjax.losses.objective import LossConfig, losses

__all__ = ["LossConfig", "losses"]
