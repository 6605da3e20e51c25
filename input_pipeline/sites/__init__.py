"""Fixed sites: what their road users have done so far, and tasks to learn that from."""
