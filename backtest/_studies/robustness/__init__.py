"""Whether a verdict holds on other windows and on random parts of the universe."""
