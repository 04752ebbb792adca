"""`mfhpc stop`: pauses a campaign cleanly."""

import argparse

from mfhpc.campaign.stop import stop
from mfhpc.cli.main import FINISHED
from mfhpc.cli.status import read_standing


def main(arguments: argparse.Namespace) -> int:
    was_running = stop(arguments.folder, arguments.drain)
    status = read_standing(arguments.folder).result.status
    print(f"{arguments.folder} {'is now' if was_running else 'was already'} {status}.")
    return FINISHED
