"""Google Cloud Storage. `files` imports this on meeting a `gs://` path, as it is slow to load."""
