"""Compiled programs that are kept on disk, so that a later process need not make them again."""
