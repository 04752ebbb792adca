"""Finds the files of an earlier job that a deck needs. CalculiX looks for them by job name."""

from pathlib import Path

from mfhpc.simulators.calculix.deck.cards import Card
from mfhpc.simulators.calculix.deck.steps import is_restart

_MODAL = ("MODALDYNAMIC", "STEADYSTATEDYNAMICS", "COMPLEXFREQUENCY")
_WRITTEN_AS = {".rin": ".rout"}


def needed_suffixes(cards: list[Card]) -> list[str]:
    """Return the suffixes of the files that the deck reads before it has written them."""
    written, needed = set(), {}
    for card in cards:
        if card.parameters.get("STORAGE") == "YES":
            written.add(".eig")
        elif card.keyword == "VIEWFACTOR" and "WRITE" in card.parameters:
            written.add(".vwf")
        elif (suffix := _reads(card)) and suffix not in written:
            needed[suffix] = True
    return list(needed)


def _reads(card: Card) -> str | None:
    """Return the suffix of the job's file that a card reads, if it reads one."""
    if is_restart(card):
        return ".rin"
    if card.keyword in _MODAL or "MODALDYNAMIC" in card.parameters:
        return ".eig"
    named = "INPUT" in card.parameters
    return (
        ".vwf" if card.keyword == "VIEWFACTOR" and "READ" in card.parameters and not named else None
    )


def find(suffix: str, deck: Path, listed: list[Path]) -> Path | None:
    """Return the earlier job's file with this suffix, or None.

    The first choice is the one in `listed` that has the deck's name, then the only one in `listed`,
    and then the one beside the deck.
    """
    fitting = [path for path in listed if path.suffix.lower() in (suffix, _WRITTEN_AS.get(suffix))]
    named = [path for path in fitting if path.name.lower() == f"{deck.stem}{suffix}".lower()]
    if named or len(fitting) == 1:
        return (named or fitting)[0]
    beside = deck.with_suffix(suffix)
    return beside if beside.is_file() else None
