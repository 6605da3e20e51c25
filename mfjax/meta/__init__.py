"""Meta-learning as pure functions, for any pytree of parameters and any loss."""

from mfjax.meta.last_layer import BayesianLastLayer
from mfjax.meta.maml import InnerLoop, adapt, initial_step_sizes, meta_loss

__all__ = ["BayesianLastLayer", "InnerLoop", "adapt", "initial_step_sizes", "meta_loss"]
