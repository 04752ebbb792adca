from tests.backends.conftest import local_slurm, slurm  # noqa: F401
