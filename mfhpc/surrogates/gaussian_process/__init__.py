"""A surrogate made of Gaussian processes.

Rasmussen and Williams, "Gaussian processes for machine learning". It is written out because
scikit-learn's gradients take n^2 d memory, and it learns neither directions nor warps.
"""

from mfhpc.surrogates.gaussian_process.surrogate import GaussianProcessSurrogate

__all__ = ["GaussianProcessSurrogate"]
