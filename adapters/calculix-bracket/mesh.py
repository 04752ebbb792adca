"""Prints a deck with a mesh of the bracket: python mesh.py ACROSS ALONG > deck.inp"""

import math
import sys

INNER, OUTER = 40.0, 60.0


def deck(across: int, along: int) -> list[str]:
    places = [
        (i, j) for j in range(2 * along + 1) for i in range(2 * across + 1) if i % 2 + j % 2 < 2
    ]
    number = {place: n for n, place in enumerate(places, 1)}
    lines = [f"** Written by: python mesh.py {across} {along}", "*NODE"]
    for (i, j), n in number.items():
        radius, angle = INNER + (OUTER - INNER) * i / (2 * across), math.pi * j / (4 * along)
        lines.append(f"{n}, {radius * math.cos(angle):.6f}, {radius * math.sin(angle):.6f}")
    lines.append("*ELEMENT, TYPE=CPE8, ELSET=BRACKET")
    order = ((0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1))
    corners = [(i, j) for j in range(0, 2 * along, 2) for i in range(0, 2 * across, 2)]
    for n, (i, j) in enumerate(corners, 1):
        lines.append(", ".join(map(str, [n, *(number[i + di, j + dj] for di, dj in order)])))
    lines += ["*NSET, NSET=FOOT, GENERATE", f"1, {2 * across + 1}"]
    lines += ["*NSET, NSET=TIP", str(number[across, 2 * along])]
    return [*lines, "*INCLUDE, INPUT=case.inp"]


if __name__ == "__main__":
    print(*deck(int(sys.argv[1]), int(sys.argv[2])), sep="\n")
