"""The default method: run HF where a surrogate is least sure, and correct it with those runs.

Start reading at `loop`. docs/auto.md derives the estimator, and says what each part is worth.
"""

from mfhpc.methods.auto.method import Auto

__all__ = ["Auto"]
