"""Reproduces the papers' tables, and compares all methods at equal cost.

--seeds is the number for a part of middling cost; cheap parts take more, and dear ones fewer.
"""

from benchmarks.papers import chakroborty, cheng, kang, overview, proppe, renganathan
from benchmarks.trials import arguments

PARTS = {
    "kang": kang.standard,
    "kang-rare": kang.rare,
    "kang-is": kang.importance_sampling,
    "building": chakroborty.building,
    "cavity": chakroborty.cavity,
    "bimodal": cheng.bimodal,
    "langevin": cheng.examples,
    "network": cheng.network,
    "proppe": proppe.tables,
    "hierarchy": proppe.hierarchy,
    "herbie": renganathan.herbie,
    "all-methods": overview.table,
}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS, seeds=60)
    for part in options.parts:
        print(f"\n## {part}")
        PARTS[part](options.seeds, options.jobs)
