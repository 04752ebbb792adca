"""Brings faults on a campaign at random, and counts what they cost."""
