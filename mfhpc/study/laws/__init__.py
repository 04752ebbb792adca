"""The kinds of law that an input can have, and how each is read from its table."""
