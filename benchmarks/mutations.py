"""Plants one mistake at a time in the estimators, and fails if the tests let one pass."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.trials import print_table

ROOT = Path(__file__).parents[1]


class Mistake(NamedTuple):
    file: str
    right: str
    wrong: str
    tests: str  # for pytest's -k


MISTAKES = {
    "auto: variance halved": Mistake(
        "sampling/adaptive/estimator.py",
        "Estimate.from_variance(p, variance, max(dof, 3))",
        "Estimate.from_variance(p, variance / 2, max(dof, 3))",
        "auto and not hf",
    ),
    "auto: variance of the HF runs halved": Mistake(
        "sampling/adaptive/estimator.py", '"hf": (of_hf,', '"hf": (of_hf / 2,', "auto and hf"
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
        "sampling/chains/subset.py",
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
        shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)
        file = Path(folder, "mfhpc", mistake.file)
        text = file.read_text()
        if text.count(mistake.right) != 1:
            sys.exit(f"{mistake.file} no longer holds `{mistake.right}` once. Update this table.")
        file.write_text(text.replace(mistake.right, mistake.wrong))
        command = ["-m", "pytest", "-qx", "tests/methods/test_calibration.py", "-k", mistake.tests]
        done = subprocess.run(
            [sys.executable, *command], cwd=folder, capture_output=True, text=True
        )
    return "assert not {" in done.stdout  # by the statistics, and not by a crash


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="?", default="", help="only the mistakes named so")
    words = parser.parse_args().words
    caught = {name: is_caught(mistake) for name, mistake in MISTAKES.items() if words in name}
    print_table(("mistake", "caught"), ((n, "yes" if c else "NO") for n, c in caught.items()))
    sys.exit(not all(caught.values()))


if __name__ == "__main__":
    main()
