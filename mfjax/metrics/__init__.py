"""Scores as the nuScenes challenge defines them, in float64 NumPy and the world frame."""
