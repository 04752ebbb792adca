"""`mfhpc init`: copies a ready-to-run kit, or lists the kits."""

import argparse
import shlex
import shutil
from pathlib import Path

from mfhpc.cli.main import FINISHED
from mfhpc.errors import StudyError
from mfhpc.shipped import shipped
from mfhpc.text import find_name, read_text, suggest


def main(arguments: argparse.Namespace) -> int:
    kits = {
        study.parent.name: study.parent
        for study in sorted(shipped("adapters").glob("*/study.toml"))
    }
    if arguments.kit is None:
        for name, kit in kits.items():
            title = read_text(kit / "README.md").partition("\n")[0].lstrip("# ")
            print(f"{name:{max(map(len, kits))}}  {title}")
        print("\nCopy one with: mfhpc init KIT DIR")
        return FINISHED
    if (found := find_name(arguments.kit, kits)) is None:
        raise StudyError(f"There is no kit '{arguments.kit}'. {suggest(arguments.kit, kits)}")
    folder: Path = arguments.folder or Path(found)
    leave_out = shutil.ignore_patterns("__pycache__", "campaign", "*-campaign")
    names = [path.name for path in kits[found].iterdir()]
    if folder.is_file():
        raise StudyError("is a file. Give a new folder.", file=folder)
    for name in sorted(set(names) - leave_out("", names)):
        if (folder / name).exists():
            raise StudyError(
                "already exists, and was left alone. Give a new folder.", file=folder / name
            )
    shutil.copytree(kits[found], folder, ignore=leave_out, dirs_exist_ok=True)
    study = shlex.quote(str(folder / "study.toml"))
    print(f"Copied {found} to {folder}. Next:\n  mfhpc check {study}\n  mfhpc run {study}")
    return FINISHED
