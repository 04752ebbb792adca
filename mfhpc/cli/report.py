"""`mfhpc report`: writes a campaign's report as one HTML file."""

import argparse

from mfhpc.campaign.stored import open_campaign
from mfhpc.cli.main import FINISHED
from mfhpc.report.page import write_report


def main(arguments: argparse.Namespace) -> int:
    print(f"Wrote {write_report(open_campaign(arguments.folder))}")
    return FINISHED
