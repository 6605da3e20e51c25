"""Meta-learning, and adaptation at test time. `core` knows nothing of forecasting."""
