"""Settings: frozen dataclasses, filled from a preset and `key=value` overrides."""
