"""Surrogates learn a model's margins from its runs, and say how sure they are.

`protocol` says what every surrogate does. Each kind of surrogate has a package of its own.
"""
