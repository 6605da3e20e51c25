"""Scores in float64 NumPy and the world frame: nuScenes' on all data, and each benchmark's own."""
