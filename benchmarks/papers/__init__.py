"""Our figures beside those of the four papers. docs/papers.md holds the results."""

from benchmarks.papers import chakroborty, cheng, kang, overview, proppe, renganathan
from benchmarks.runner import Table

TABLES: dict[str, Table] = {
    **kang.TABLES,
    **chakroborty.TABLES,
    **cheng.TABLES,
    **proppe.TABLES,
    **renganathan.TABLES,
    **overview.TABLES,
}
