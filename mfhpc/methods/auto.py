"""The default method: HF runs where a surrogate is least sure, and corrects it."""

from mfhpc.methods.base.adaptive import Adaptive


class Auto(Adaptive):
    """`Adaptive` as it stands. docs/auto.md has the estimator, its variance and its limits."""
