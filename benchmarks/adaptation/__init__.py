"""Does adaptation pay? MAML beside frozen models and fine-tuning, on four settings."""
