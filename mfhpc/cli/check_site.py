"""`mfhpc check --submit`: tries a site with one short job, and prints what works."""

import argparse
import shutil
import tempfile
import textwrap
from pathlib import Path

from mfhpc.backends.profile import load_profile
from mfhpc.campaign.site.findings import TOPICS
from mfhpc.campaign.site.trial import try_site
from mfhpc.cli.display import display
from mfhpc.cli.main import ERROR, FINISHED
from mfhpc.cli.run import default_folder
from mfhpc.study.reader import load


def main(arguments: argparse.Namespace) -> int:
    load_profile(arguments.profile)
    study = load(arguments.study) if arguments.study else None
    # The job's folder goes beside the campaign's, since that is what the nodes have to share.
    campaign = arguments.out or (default_folder(study) if study else Path("campaign"))
    parent = next(path for path in campaign.resolve().parents if path.is_dir())
    folder, failed = Path(tempfile.mkdtemp(prefix="mfhpc-check-", dir=parent)), False
    try:
        with display():
            found = try_site(folder, arguments.profile, study)
        failed = any(finding.verdict == "FAILED" for finding in found)
    finally:
        if not failed:
            shutil.rmtree(folder, ignore_errors=True)
    width = max(map(len, TOPICS)) + 2
    for topic, verdict, text in found:
        first, _, rest = text.partition("\n")
        print(f"{verdict:8}{topic:{width}}{first}")
        if rest:
            print(textwrap.indent(rest, " " * 8))
    if failed:
        print(f"The job's script and logs are in {folder}")
    return ERROR if failed else FINISHED
