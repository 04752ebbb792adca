import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")
TIMED = bool(os.environ.get("MFHPC_TIMED"))  # claims about speed need a quiet machine


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if TIMED or not item.get_closest_marker("timed")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI installs every solver and scheduler, so there a skip hides a fault."""
    report = yield
    if report.skipped and os.environ.get("MFHPC_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr[-1]}"
    return report


@pytest.fixture(autouse=True)
def temporary_files_stay_with_the_test(tmp_path_factory, monkeypatch):
    folder = str(tmp_path_factory.getbasetemp())
    monkeypatch.setattr("tempfile.tempdir", folder)
    monkeypatch.setenv("TMPDIR", folder)


# `auto` thinks for seconds, since HF runs take hours. These settings make it coarser and quicker.
QUICK = {
    "ROUNDS": 8,
    "LARGEST_FIRST_ROUND": 64,
    "ROUND_GROWTH": 0.3,
    "REFIT_GROWTH": (1.8, 2.5),
    "FITTED_RUNS": (50, 60),
    "TRAINING_RUNS": (80, 80),
    "CLASSIFIED_RUNS": 80,
    "EARLIER_RUNS": 80,
    "POOL": 600,
    "POOL_FOR_EACH_RUN": 8,
    "SEARCH_PARTICLES": 60,
    "PILOT": 1500,
    "FINAL_POOL": 6000,
    "DRAWS": 8,
    "ANSWER_POINTS": 4000,
}


@pytest.fixture(autouse=True)
def quick_tuning(request, monkeypatch):
    if not request.node.get_closest_marker("full_tuning"):
        for name, value in QUICK.items():
            monkeypatch.setattr(f"mfhpc.sampling.tuning.{name}", value)
