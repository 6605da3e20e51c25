"""What a train step would cost on a TPU slice, worked out without the slice."""

from mfjax.planning.start import plan

__all__ = ["plan"]
