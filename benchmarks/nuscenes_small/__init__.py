"""The figures of the model card, docs/reference/nuscenes-small.md."""
