"""`mfhpc graph`: prints a campaign's task graph."""

import argparse

from mfhpc.campaign.stored import open_campaign
from mfhpc.cli.main import FINISHED
from mfhpc.report.diagram import read_graph, to_dot, to_mermaid


def main(arguments: argparse.Namespace) -> int:
    graph = read_graph(open_campaign(arguments.folder).snapshot, fold=not arguments.all)
    print(to_mermaid(*graph) if arguments.format == "mermaid" else to_dot(*graph))
    return FINISHED
