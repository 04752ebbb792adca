"""The `[correlation]` table, and the Gaussian copula that it asks for."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from scipy import linalg

from mfhpc.arrays import Floats
from mfhpc.errors import Faults, StudyError, within
from mfhpc.options import fold_keys, to_builtin
from mfhpc.study.distributions.families import number
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.study.inputs import nataf
from mfhpc.text import find_name, suggest

Pair = tuple[str, str, float]
KINDS = ("normal", "pearson", "spearman")
_ROUND_OFF = 1e-9  # of a computed matrix
_PAIRS_AT_ONCE = 1024


def _is_row_of_a_matrix(i: int, row: Any) -> bool:
    numeric = isinstance(row, list | tuple) and not any(isinstance(entry, str) for entry in row)
    return numeric and list(row[i : i + 1]) == [1]


class Correlation:
    """The Gaussian copula of the inputs.

    `typed` has the coefficients as given, and `pairs` those of the normal variables.
    """

    def __init__(self, table: Any, marginals: Mapping[str, Marginal | None]) -> None:
        """Read the table. `marginals` are by column, with None for an unreadable input."""
        self._marginals = marginals
        self._random = [
            name
            for name, distribution in marginals.items()
            if distribution is None or distribution.random
        ]
        self.kind, self.kind_given, self.typed = "normal", False, list[Pair]()
        keys = {"pairs": to_builtin(table)}
        if isinstance(table, Mapping):
            keys = fold_keys(table, ["kind", "pairs", "names", "matrix"])
        self._key = "matrix" if "matrix" in keys else "pairs"
        faults = Faults()
        with faults.within("kind"):
            self._read_kind(keys.get("kind"))
        with faults.within():
            self._read_coefficients(keys)
        faults.raise_any()
        self.inputs = {name.partition("[")[0] for pair in self.typed for name in pair[:2]}
        known = [p for p in self.typed if marginals[p[0]] and marginals[p[1]]]
        with within(self._key):
            self.pairs = self._convert(known)
            self._factorise()

    def _read_kind(self, kind: Any) -> None:
        if kind is not None:
            if (found := find_name(str(kind), KINDS)) is None:
                raise StudyError(f"{kind!r:.80} is not known. {suggest(str(kind), KINDS)}")
            self.kind, self.kind_given = found, True

    def _read_coefficients(self, keys: Mapping[str, Any]) -> None:
        if "matrix" in keys:
            if "pairs" in keys:
                raise StudyError("cannot go with `matrix`. Keep one of the two.", "pairs")
            with within("names"):
                names = self._read_names(keys.get("names"))
            with within("matrix"):
                self._read_matrix(keys["matrix"], names)
        elif "names" in keys:
            raise StudyError("is missing, though `names` is given. Add it.", "matrix")
        else:
            with within("pairs"):
                self._read_pairs(keys.get("pairs"))

    def _read_pairs(self, pairs: Any) -> None:
        pairs = () if pairs is None else pairs
        if not isinstance(pairs, list | tuple) or any(isinstance(pair, str) for pair in pairs):
            raise StudyError('must be a list like [["load", "k", 0.4]].')
        if pairs and all(_is_row_of_a_matrix(*row) for row in enumerate(pairs)):
            raise StudyError("holds only numbers. Give a matrix under the key `matrix`.")
        faults, seen = Faults(), dict[frozenset[str], float]()
        for pair in pairs:
            with faults.within():
                if not isinstance(pair, list | tuple) or len(pair) != 3:
                    raise StudyError(
                        f'each pair must look like ["load", "k", 0.4] (got {pair!r:.80}).'
                    )
                first, second = (self._find(str(name)) for name in pair[:2])
                if seen.get(both := frozenset((first, second))):
                    raise StudyError(f"{first} and {second} are paired twice. Remove one.")
                seen[both] = number(pair[2], "")
                self._add(first, second, seen[both])
        faults.raise_any()

    def _find(self, given: str) -> str:
        name = given if given in self._marginals else find_name(given, self._random)
        if name is None or not getattr(self._marginals[name], "random", True):
            advice = suggest(given, self._random)
            if name:
                advice = "Correlate the random inputs that it is derived from, if there are any."
            elif f"{given}[0]" in self._marginals:
                raise StudyError(f"'{given}' is a vector. Pair its entries, such as {given}[0].")
            raise StudyError(f"'{given}' is no random input. {advice}")
        return name

    def _add(self, first: str, second: str, rho: float) -> None:
        if first != second and abs(rho) == 1:
            raise StudyError(
                f"a correlation of {rho:g} makes {second} a function of {first}. Derive it, as in "
                f'{second} = {{ expression = "{2 * rho:g} * {first} + 1" }}.'
            )
        if first == second or not -1 < rho < 1:
            pair = [first, second, rho]
            raise StudyError(f"{pair!r} needs two different inputs and a value within (-1, 1).")
        for name in (first, second):
            if parents := getattr(self._marginals[name], "parents", ()):
                raise StudyError(
                    f"{name} depends on {parents[0]} through its parameters, so it cannot be "
                    "correlated too. Put the dependence into those parameters."
                )
        self.typed.append((first, second, rho))

    def _read_names(self, given: Any) -> list[str]:
        """Return the columns that a matrix refers to. A vector stands for all its entries."""
        if given is None:
            return self._random
        if not isinstance(given, list | tuple):
            raise StudyError(f'must be a list like ["load", "k"] (got {given!r:.80}).')
        vectors: dict[str, list[str]] = {}
        for column in self._random:
            vectors.setdefault(column.partition("[")[0], []).append(column)
        names = []
        for name in map(str, given):
            whole = name if name in vectors else find_name(name, vectors)
            names += vectors[whole] if whole else [self._find(name)]
        if len(set(names)) < len(names):
            raise StudyError("has an input twice. Remove one.")
        return names

    def _read_matrix(self, rows: Any, names: list[str]) -> None:
        n, lists = len(names), list | tuple
        if not isinstance(rows, lists):
            raise StudyError(f"must be a list of rows, or an array (got a {type(rows).__name__}).")
        if [isinstance(row, lists) and len(row) for row in rows] != [n] * n:
            raise StudyError(
                f"must have {n} rows of {n} numbers, for {', '.join(names):.200}. "
                "Correct it, or list its inputs in `names`."
            )
        matrix = np.array([[number(entry, "") for entry in row] for row in rows]).reshape(n, n)
        if not np.allclose(matrix.diagonal(), 1, rtol=0, atol=_ROUND_OFF):
            raise StudyError("must have 1 on its diagonal. Give correlations, not covariances.")
        for i, j in np.argwhere(~np.isclose(matrix, matrix.T, rtol=0, atol=_ROUND_OFF)):
            raise StudyError(
                f"gives {names[i]} and {names[j]} both {matrix[i, j]:g} and {matrix[j, i]:g}. "
                "Make it symmetric."
            )
        for i, j in np.argwhere(np.triu(matrix, 1)):
            self._add(names[i], names[j], float(matrix[i, j]))

    def _series(self, pairs: list[Pair], ranks: bool) -> Iterator[tuple[list[Pair], Floats]]:
        """Yield the pairs in batches, each with its `nataf.series`."""
        by_distribution: dict[object, Floats] = {}
        terms = {}
        for name in {name for pair in pairs for name in pair[:2]}:
            distribution = self._marginals[name]
            assert distribution is not None
            if distribution.identity not in by_distribution:
                by_distribution[distribution.identity] = nataf.expansion(distribution, ranks)
            terms[name] = by_distribution[distribution.identity]
        for start in range(0, len(pairs), _PAIRS_AT_ONCE):
            some = pairs[start : start + _PAIRS_AT_ONCE]
            yield some, nataf.series([(terms[a], terms[b]) for a, b, _ in some])

    def _closed_form(self, pair: Pair) -> float | None:
        """Return the pair's normal correlation if a formula gives it, or else None."""
        distributions: list[Any] = [self._marginals[name] for name in pair[:2]]
        if self.kind == "spearman" and not (distributions[0].discrete or distributions[1].discrete):
            return 2 * math.sin(math.pi * pair[2] / 6)
        if self.kind == "pearson" and distributions[0].is_normal and distributions[1].is_normal:
            return pair[2]
        return pair[2] if self.kind == "normal" or pair[2] == 0 else None

    def _convert(self, pairs: list[Pair]) -> list[Pair]:
        """Convert coefficients of the typed kind into correlations of the normal variables."""
        found: dict[Pair, Any] = {pair: self._closed_form(pair) for pair in pairs}
        faults, others = Faults(), [pair for pair, r in found.items() if r is None]
        for some, products in self._series(others, ranks=self.kind == "spearman"):
            wanted, ones = np.array([pair[2] for pair in some]), np.ones(len(some))
            least, most = nataf.coefficient(products, -ones), nataf.coefficient(products, ones)
            for i in np.flatnonzero(~((least < wanted) & (wanted < most))):
                faults.add(self._out_of_range(some[i], least[i], most[i]))
            found |= dict(zip(some, nataf.solve(products, wanted).tolist(), strict=True))
        faults.raise_any()
        return [(*pair[:2], found[pair]) for pair in pairs]

    def _out_of_range(self, pair: Pair, least: float, most: float) -> StudyError:
        first, second, rho = pair
        if math.isnan(most):
            return StudyError(
                f"{first} and {second} have no such coefficient, since one of them has no finite "
                'variance or does not vary. For a heavy tail, use kind = "spearman".'
            )
        return StudyError(
            f"with their distributions, {first} and {second} can have a {self.kind.title()} "
            f"coefficient only between {least:.4g} and {most:.4g} (got {rho:g}). Weaken it."
        )

    def _factorise(self) -> None:
        """Set `columns`, the correlated columns of u, and `factor`, their Cholesky factor."""
        involved = {name for pair in self.pairs for name in pair[:2]}
        self.columns = [i for i, name in enumerate(self._random) if name in involved]  # of u
        place = {self._random[column]: i for i, column in enumerate(self.columns)}
        matrix = np.eye(len(place))
        for first, second, rho in self.pairs:
            matrix[place[first], place[second]] = matrix[place[second], place[first]] = rho
        try:
            self.factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            converted = "" if self.kind == "normal" else ", once converted to the copula's,"
            raise StudyError(
                f"these correlations contradict each other: their matrix{converted} is not "
                "positive definite. Weaken them, or add the pairs that they imply."
            ) from None

    def with_distributions(self, marginals: Mapping[str, Marginal]) -> Self:
        """Return the copula with the same typed coefficients, for changed distributions."""
        other = copy.copy(self)
        other._marginals = marginals
        if self.kind == "normal":
            return other
        changed = {
            name
            for name, distribution in marginals.items()
            if distribution is not self._marginals[name]
        }
        touched = [pair for pair in self.typed if pair[0] in changed or pair[1] in changed]
        with within(self._key):
            new = dict(zip(touched, other._convert(touched), strict=True))
            other.pairs = [new.get(t, p) for t, p in zip(self.typed, self.pairs, strict=True)]
            if other.pairs != self.pairs:
                other._factorise()
        return other

    def pearson(self) -> Iterator[tuple[Pair, float]]:
        """Yield each of `pairs` with its inputs' Pearson coefficient, or NaN if they have none."""
        for some, products in self._series(self.pairs, ranks=False):
            r = np.array([pair[2] for pair in some])
            yield from zip(some, nataf.coefficient(products, r).tolist(), strict=True)

    def direction(self, column: int) -> Floats:
        """Return the unit vector in u along which that input's normal variable rises."""
        direction = np.zeros(len(self._random))
        if column in self.columns:
            direction[self.columns] = self.factor[self.columns.index(column)]
        else:
            direction[column] = 1
        return direction

    def log_density(self, z: Floats) -> Floats:
        """Return the log of the copula's density, at the inputs' own normal variables."""
        z = z[:, self.columns]
        u = linalg.solve_triangular(self.factor, z.T, lower=True, check_finite=False).T
        return ((z * z - u * u) / 2 - np.log(self.factor.diagonal())).sum(axis=1)

    def couple(self, u: Floats) -> Floats:
        """Map independent normal variables u to the inputs' own, correlated ones."""
        if not self.pairs:
            return u
        z = u.copy()
        z[:, self.columns] = u[:, self.columns] @ self.factor.T
        return z
