"""Parameters that make an application tell what it did, whatever its [Outputs] say."""

import re
from collections.abc import Mapping
from pathlib import Path

from mfhpc.simulators.moose.apps import App

Blocks = Mapping[str, Mapping[str, str]]  # the parameters of each object, by its name

# What our outputs would inherit from the deck's [Outputs], and the values that undo it.
_INHERITED = {
    "hide": "",
    "time_step_interval": "1",
    "interval": "1",
    "min_simulation_time_interval": "0",
    "append_date": "false",
    "output_if_base_contains": "",
}
_FILE_BASE = re.compile(r"Outputs/(.*/)?file_base")


class Overrides:
    """The parameters that mfhpc sets for a whole run, as the command line names them."""

    def __init__(self) -> None:
        self.values: dict[str, str] = {}

    def set(self, app: App, name: str, value: str) -> None:
        self.values[app.prefix + name] = value

    def add(self, app: App, system: str, objects: Blocks) -> None:
        """Add new objects to a system such as [Outputs], and to its `active` list if it has one."""
        for name, keys in objects.items():
            for key, value in keys.items():
                self.set(app, f"{system}/{name}/{key}", value)
        if objects and (key := f"{system}/active") in app.deck.values:
            active = self.values.get(app.prefix + key, app.deck.get(key)).split()
            if "__all__" not in active:
                self.set(app, key, " ".join([*active, *objects]))

    def add_tables(self, app: App, tables: Blocks) -> None:
        """Add CSV outputs of full precision, which undo the filters in the deck's [Outputs]."""
        undone = {key: off for key, off in _INHERITED.items() if app.deck.get(f"Outputs/{key}")}
        for name, keys in tables.items():
            # By default, rows that are less than 1e-12 apart in time become one.
            table = {"type": "CSV", "precision": "17", "new_row_tolerance": "0", **undone, **keys}
            if app.deck.variables() & set(table["show"].split()):
                # MOOSE would take that name for the variable's, so everything is shown.
                table["show"] = ""
            # MOOSE names the files of a sub-application's instances, and refuses to be told.
            if app.parent is None or "Outputs/file_base" in app.deck.values:
                table["file_base"] = name
            self.add(app, "Outputs", {name: table})

    def keep_the_log(self, app: App) -> None:
        """Make sure that the log reaches the screen, since it shows that a solve converged."""
        deck = app.deck
        outputs = [f"Outputs/{name}" for name in deck.objects("Outputs")]
        consoles = [block for block in outputs if deck.get(f"{block}/type") == "Console"]
        if any(deck.flag(f"{block}/output_screen", True) for block in consoles):
            return  # MOOSE allows only one
        if consoles or not deck.flag("Outputs/console", True):
            self.add(app, "Outputs", {"mfhpc_log": {"type": "Console"}})

    def keep_files_apart(self, app: App) -> None:
        """Move output files into the run folder, since all runs would share one outside it."""
        for key in filter(_FILE_BASE.fullmatch, app.deck.values):
            base = Path(app.deck.get(key))
            if base.is_absolute() or ".." in base.parts:
                self.set(app, key, base.name.replace(" ", "_"))
