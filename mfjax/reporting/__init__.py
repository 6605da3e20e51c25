"""Pictures of forecasts, and the HTML report that compares models."""
