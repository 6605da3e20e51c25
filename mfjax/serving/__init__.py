"""Using a model: forecasts for scenes, and the files that hold them."""
