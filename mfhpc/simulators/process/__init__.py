"""Runs a program: its folder, its launcher and the watchdog that times it."""
