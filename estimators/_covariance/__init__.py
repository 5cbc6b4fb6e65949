"""A forecast as the engine works with it, whatever its form."""
