"""Forecasts that need no training."""
