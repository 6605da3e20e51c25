"""The figures of the model card, docs/nuscenes-small.md."""
