"""From data sets' own files to batches, in NumPy alone: loader workers never start JAX."""
