"""`mfhpc status`"""

import argparse
import contextlib
import json
import time

from mfhpc.cli.display import display, progress_rows
from mfhpc.cli.main import FINISHED
from mfhpc.cli.summary import summarise
from mfhpc.store.status import read_progress


def main(arguments: argparse.Namespace) -> int:
    progress = read_progress(arguments.folder)
    if arguments.watch:
        with contextlib.suppress(KeyboardInterrupt), display() as show:
            while progress.result.status == "running":
                show(progress)
                time.sleep(1)
                progress = read_progress(arguments.folder)
    if arguments.json:
        print(json.dumps(progress.to_dict()))
        return FINISHED
    print(f"{arguments.folder} is {progress.result.status}.")
    if progress.result.status == "running":
        print(*(f"{label:10}{text}" for label, text in progress_rows(progress)), sep="\n")
    else:
        print(summarise(progress.result, progress.total))
    return FINISHED
