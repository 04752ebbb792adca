"""Plants one mistake at a time in the estimators, and fails if the tests let one pass."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.runner import ROOT, print_table


class Mistake(NamedTuple):
    file: str  # in the package
    right: str
    wrong: str
    tests: str  # for pytest's -k
    module: str = "tests/methods/test_calibration.py"

    def planted(self, package: Path) -> str:
        """Return the file's text with the mistake in it."""
        text = (package / self.file).read_text()
        if text.count(self.right) != 1:
            raise LookupError(f"{self.file} no longer holds `{self.right}` once. Update MISTAKES.")
        return text.replace(self.right, self.wrong)


def in_auto(file: str, right: str, wrong: str, tests: str) -> Mistake:
    module = "tests/methods/auto/test_calibration.py"
    return Mistake(f"methods/auto/{file}", right, wrong, tests, module)


def biased_pool(file: str, sample: str, tests: str) -> Mistake:
    """Make the weights of each sample that a pool yields 10 % too large."""
    biased = f"yield (s := {sample})._replace(weights=1.1 * s.weights)"
    return in_auto(f"pools/{file}", f"yield {sample}", biased, tests)


MISTAKES = {
    "auto: pool without LF runs 10 % high": biased_pool(
        "importance.py",
        "WeightedPoints.from_density(mixture, Points(u), np.arange(len(u)) // n)",
        "without_lf",
    ),
    "auto: pool with LF runs 10 % high": biased_pool(
        "importance.py", "_joined(self._rounds)", "with_lf"
    ),
    "auto: pool of chains 10 % high": biased_pool("chains.py", "self._states", "chains"),
    "auto: importance weights 10 % high": in_auto(
        "pools/base.py", "/ max(n, 1), groups", "* 1.1 / max(n, 1), groups", "shipped"
    ),
    "auto: plain runs of the handover shifted": in_auto(
        "handover/subset.py", "margins=margins)", "margins=margins - 0.5)", "handover"
    ),
    "auto: variance halved": in_auto(
        "estimator/shrinkage.py",
        "Estimate.from_variance(p, variance, max(dof, 3))",
        "Estimate.from_variance(p, variance / 2, max(dof, 3))",
        "without_lf",
    ),
    "auto: variance of the HF runs halved": in_auto(
        "estimator/shrinkage.py", '"hf": (var_runs,', '"hf": (var_runs / 2,', "without_lf"
    ),
    "selective refinement: weight dropped": Mistake(
        "sampling/variance/telescoping.py", "weights / block.chances", "weights", "selective"
    ),
    "cvis: variance of P_L dropped": Mistake(
        "methods/cvis.py", "add_variances((of_p_l, p_l.dof), ", "add_variances(", "cvis and p_l"
    ),
    "cvis: variance of alpha halved": Mistake(
        "methods/cvis.py",
        "(alpha.variance, alpha.dof))",
        "(alpha.variance / 2, alpha.dof))",
        "alpha",
    ),
    "cvis: weights dropped": Mistake(
        "methods/cvis.py",
        "np.exp(-self.density.log_s(self.pairs.lf))",
        "np.ones(len(self.pairs.lf))",
        "alpha",
    ),
    "l-bf-is: variance of Z dropped": Mistake(
        "methods/l_bf_is.py", ", (of_z, dof_z))", ")", "l-bf-is and constant"
    ),
    "l-bf-is: variance of the chains halved": Mistake(
        "methods/l_bf_is.py", "of_mean * (1 + of_z)", "of_mean / 2", "l-bf-is and chains"
    ),
    "e-acv: variance of the chains halved": Mistake(
        "methods/e_acv.py", "(of_chains, dof)", "(of_chains / 2, dof)", "e-acv and chains"
    ),
    "logistic density: variance of C_S dropped": Mistake(
        "methods/e_acv.py", "(terms.mean() ** 2 * of_c, dof_c)", "(0.0, dof_c)", "mfis and constant"
    ),
    "mfmc: variance of the further runs dropped": Mistake(
        "sampling/variance/control_variates.py",
        "part.variance() for part in sums)]",
        "part.variance() for part in sums[:1])]",
        "mfmc and lf",
    ),
    "subset: samples taken as independent": Mistake(
        "sampling/subset/levels.py",
        "np.bincount(last.ancestors[failed], minlength=self.size)",
        "np.bincount(np.flatnonzero(failed) % self.size, minlength=self.size)",
        "subset and levels",
    ),
    "importance sampling: variance halved": Mistake(
        "sampling/variance/sums.py", "second * n / (n - 1), dof", "second / 2, dof", "cross-entropy"
    ),
    "weighted-fusion: variance halved": Mistake(
        "methods/weighted_fusion.py",
        "in sums), variance, dof",
        "in sums), variance / 2, dof",
        "weighted",
    ),
}


def is_caught(mistake: Mistake) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        ignore = shutil.ignore_patterns(".*", "*.xz", "__pycache__")
        for part in ("mfhpc", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part), ignore=ignore)
        shutil.copy(ROOT / "pyproject.toml", folder)
        package = Path(folder, "mfhpc")
        (package / mistake.file).write_text(mistake.planted(package))
        command = [sys.executable, "-m", "pytest", "-qx", mistake.module, "-k", mistake.tests]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return "assert not {" in done.stdout  # The statistics must catch it, and not a crash.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="?", default="", help="only the mistakes named so")
    words = parser.parse_args().words
    chosen = {name: mistake for name, mistake in MISTAKES.items() if words in name}
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        caught = dict(zip(chosen, pool.map(is_caught, chosen.values()), strict=True))
    print_table(("mistake", "caught"), ((n, "yes" if c else "NO") for n, c in caught.items()))
    sys.exit(not all(caught.values()))


if __name__ == "__main__":
    main()
