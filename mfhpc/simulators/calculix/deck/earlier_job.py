"""The files of an earlier job that a deck goes on from. CalculiX looks for them by job name."""

from pathlib import Path

from mfhpc.simulators.calculix.deck.cards import Card
from mfhpc.simulators.calculix.deck.steps import is_restart

_MODAL = ("MODALDYNAMIC", "STEADYSTATEDYNAMICS", "COMPLEXFREQUENCY")
_WRITTEN_AS = {".rin": ".rout"}


def needed_suffixes(cards: list[Card]) -> list[str]:
    """Of the files that the deck reads before it has written them."""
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
    if is_restart(card):
        return ".rin"
    if card.keyword in _MODAL or "MODALDYNAMIC" in card.parameters:
        return ".eig"
    named = "INPUT" in card.parameters
    return (
        ".vwf" if card.keyword == "VIEWFACTOR" and "READ" in card.parameters and not named else None
    )


def find(suffix: str, deck: Path, listed: list[Path]) -> Path | None:
    """The one in `files` that has the deck's name, or the only one there, or that by the deck."""
    fitting = [path for path in listed if path.suffix.lower() in (suffix, _WRITTEN_AS.get(suffix))]
    named = [path for path in fitting if path.name.lower() == f"{deck.stem}{suffix}".lower()]
    if named or len(fitting) == 1:
        return (named or fitting)[0]
    beside = deck.with_suffix(suffix)
    return beside if beside.is_file() else None
