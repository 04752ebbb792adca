"""`mfhpc export`: writes every run of a campaign as a row of a CSV file."""

import argparse

from mfhpc.campaign.stored import open_campaign
from mfhpc.cli.main import FINISHED
from mfhpc.report.table import write_table


def main(arguments: argparse.Namespace) -> int:
    rows = write_table(open_campaign(arguments.folder), arguments.file)
    print(f"Wrote {rows:,} runs to {arguments.file}")
    return FINISHED
