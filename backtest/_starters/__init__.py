"""Configs that covrank writes: the first one for a file, and the demo's."""
