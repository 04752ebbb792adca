import json
import os
import re
import shutil
import subprocess

import pytest

import mfhpc
from tests.report.samples import Page
from tests.support import study_of, vectorised

PHONE = 360
# A headless window cannot be as narrow as a phone, but a frame can.
FRAMES = """<!DOCTYPE html><body>{frames}<script>
onload = () => document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({{contentDocument: page}}) => ({{
    overflow: Math.max(...[page.documentElement, ...page.querySelectorAll(".scroll")].map(
      box => box.scrollWidth - box.clientWidth)),
    plots: [...page.querySelectorAll("svg")].map(svg => svg.getBoundingClientRect().height),
  }})))
</script>"""
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files"
)


def test_the_report_fits_a_phone(cvis, awkward, frame, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    widest = vectorised(lambda x: -1.2345e8 * (x[:, 0] + 9), fails_below=-1.2345678e9)
    mfhpc.run(study_of(widest, budget=300), tmp_path / "widest")
    pages = [Page(cvis), Page(awkward), Page(frame), Page(tmp_path / "widest")]
    (too_wide := tmp_path / "wide.html").write_text('<div style="width: 500px">control</div>')
    files = [*(page.file for page in pages), too_wide]
    frames = "".join(f'<iframe width="{PHONE}" src="{file.as_uri()}"></iframe>' for file in files)
    (harness := tmp_path / "frames.html").write_text(FRAMES.format(frames=frames))
    command = [
        chromium,
        *QUIET.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),  # it refuses root otherwise
        "--dump-dom",
        harness.as_uri(),
    ]
    # Its socket goes in TMPDIR, and the path of a socket has to be short.
    environment = {key: value for key, value in os.environ.items() if key != "TMPDIR"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, env=environment)
    found = re.search(r"<body>(\[.*\])", done.stdout)
    assert found, done.stderr
    *reports, control = json.loads(found[1])
    assert control["overflow"] > 0
    for page, measured in zip(pages, reports, strict=True):
        assert measured["overflow"] == 0
        assert len(measured["plots"]) == len(page.plots) and min(measured["plots"]) > 60
