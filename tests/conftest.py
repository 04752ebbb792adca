import os

import pytest
from hypothesis import settings

from mfhpc.methods.auto.loop import ActiveLearning
from mfhpc.methods.auto.settings import Settings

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
QUICK = Settings(
    rounds=8,
    largest_first_round=64,
    round_growth=0.3,
    refit_growth=1.8,
    least_training_runs=50,
    most_training_runs=160,
    pool_size=600,
    search_size=120,
    final_size=6000,
    draws=8,
    answer_points=4000,
)


@pytest.fixture(autouse=True)
def quick_settings(request, monkeypatch):
    if not request.node.get_closest_marker("shipped_settings"):
        monkeypatch.setattr(ActiveLearning, "settings", QUICK)
