"""Training: one jitted step over a mesh, and the loop, checkpoints and logs around it."""
