"""From a scene and a target to the arrays that a model reads."""
