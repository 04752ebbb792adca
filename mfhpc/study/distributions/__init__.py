"""The kinds of distribution that an input can have, and how each is read from its table."""
