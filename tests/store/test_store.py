import json
import shutil
import threading

import numpy as np
import pytest
import xarray
import zarr

import mfhpc
from mfhpc.store import durable, store
from tests.support import Unruly, answer, study_of, vectorised


def margin(x):
    return 1 - x[:, 0]


def study(budget=300):
    return study_of(vectorised(margin, fails_below=-0.5), budget=budget)


def test_the_store_opens_with_plain_zarr_and_xarray(tmp_path):
    mfhpc.run(study(), tmp_path)
    root = zarr.open_group(tmp_path / "results.zarr", mode="r")
    assert root.attrs["format_version"] == 2
    assert root.attrs["study"]["seed"] == 1
    assert root.attrs["software"]["numpy"] == np.__version__
    rows = xarray.open_zarr(tmp_path / "results.zarr", group="evaluations/hf", consolidated=False)
    assert rows["x"].shape == (300, 2)
    np.testing.assert_array_equal(rows["response"], margin(rows["x"].values))
    np.testing.assert_array_equal(rows["g"], rows["response"] + 0.5)
    assert not rows["status"].any()
    assert not list((tmp_path / "journal").iterdir())


@pytest.mark.parametrize("writes", [0, 4, 11, 15, 22])
def test_a_crash_at_any_write_of_a_fold_loses_nothing(tmp_path, monkeypatch, writes):
    first, second = Unruly(0, pause_after=100), Unruly(1)
    replace, left = durable.replace, iter(range(writes))

    def failing(path, data, sync=True):
        if path.is_relative_to(tmp_path / "results.zarr") and next(left, None) is None:
            raise OSError(28, "No space left on device")
        replace(path, data, sync)

    with monkeypatch.context() as patch:
        patch.setattr(durable, "replace", failing)
        assert "no room" in first.run(study(), tmp_path).warnings[0]
    assert mfhpc.open(tmp_path).evaluations["hf"].sizes["evaluation"] == first.ran.total()
    assert answer(second.run(study(), tmp_path)) == answer(mfhpc.run(study()))
    assert (first.ran + second.ran).total() == 300


def test_a_reader_sees_only_whole_rows_while_the_campaign_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_FOLD_BYTES", 40_000)
    mfhpc.run(study(100), tmp_path)
    writer = threading.Thread(target=mfhpc.run, args=[study(5000), tmp_path])
    writer.start()
    counts = []
    while writer.is_alive():
        rows = mfhpc.open(tmp_path).evaluations["hf"]
        np.testing.assert_array_equal(rows["response"] + 0.5, 1 - rows["x"].values[:, 0] + 0.5)
        assert np.isfinite(rows["g"]).all()
        counts.append(rows.sizes["evaluation"])
    assert counts == sorted(counts)
    assert any(100 < count < 5000 for count in counts)


@pytest.mark.parametrize("damage", ["flip", "remove"])
def test_damage_to_the_store_is_an_error(tmp_path, damage):
    mfhpc.run(study(), tmp_path)
    chunk = tmp_path / "results.zarr/evaluations/hf/g/c.0"
    data = chunk.read_bytes()
    chunk.unlink()
    if damage == "flip":
        chunk.write_bytes(data[:50] + bytes([data[50] ^ 1]) + data[51:])
    with pytest.raises(mfhpc.CampaignError, match="Restore it from a backup"):
        mfhpc.run(study(400), tmp_path)


def test_a_newer_format_is_refused(tmp_path):
    mfhpc.run(study(), tmp_path)
    file = tmp_path / "results.zarr/zarr.json"
    metadata = json.loads(file.read_text())
    metadata["attributes"]["format_version"] = 99
    file.write_text(json.dumps(metadata))
    for attempt in (mfhpc.open, lambda out: mfhpc.run(study(), out)):
        with pytest.raises(mfhpc.StudyError, match=r"format 99.*Upgrade mfhpc"):
            attempt(tmp_path)


def test_the_zarr_store_alone_is_enough_to_go_on(tmp_path):
    mfhpc.run(study(), tmp_path / "a")
    shutil.copytree(tmp_path / "a/results.zarr", tmp_path / "b/results.zarr")
    backend = Unruly(0)
    assert backend.run(study(400), tmp_path / "b") == mfhpc.run(study(400))
    assert backend.ran.total() == 100
