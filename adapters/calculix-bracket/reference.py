"""The probability of failure from one run of CalculiX, without mfhpc.

The stress goes as load / width, and the deflection as load / (width * modulus). Their logarithms
are therefore jointly normal.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import integrate, stats

MEANS, STDS = np.array([20_000, 210_000, 80]), np.array([3000, 15_000, 2])
LIMITS = np.array([0.26, 290])  # of the deflection and the stress


def solve(load: float, modulus: float, width: float) -> np.ndarray:
    """Run CalculiX, and return the tip's deflection and the largest von Mises stress."""
    here = Path(__file__).parent
    case = (here / "case.inp").read_text()
    for name, value in {"load": load, "modulus": modulus, "width": width}.items():
        case = case.replace(f"{{{{{name}}}}}", f"{value:.12g}")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(here / "fine.inp", folder)
        Path(folder, "case.inp").write_text(case)
        subprocess.run(["ccx", "fine"], cwd=folder, check=True, capture_output=True)
        _, tip, _, stresses = Path(folder, "fine.dat").read_text().strip().split("\n\n")
    xx, yy, zz, xy = np.loadtxt(stresses.splitlines(), usecols=range(2, 6)).T
    mises = np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy**2)
    return np.array([abs(float(tip.split()[2])), mises.max()])


def probability() -> float:
    load, modulus, width = variances = np.log1p((STDS / MEANS) ** 2)
    deflection, stress = np.log(LIMITS / solve(*MEANS * np.exp(-variances / 2)))
    shared, own = stats.norm(0, np.sqrt(load + width)), stats.norm(0, np.sqrt(modulus))
    only_deflects, _ = integrate.quad(lambda s: shared.pdf(s) * own.sf(deflection - s), -1, stress)
    return float(shared.sf(stress) + only_deflects)


if __name__ == "__main__":
    print(f"{probability():.5e}")
