"""`run` in a real IPython kernel."""

import pytest

CELL = """
import time, mfhpc

def slow(x):
    time.sleep(0.04)
    return 1 - x[0]

inputs = {"load": {"distribution": "normal", "mean": 0, "std": 1}}
mfhpc.run(mfhpc.Study(inputs, {"hf": mfhpc.Model(slow, cost=1)}, "mc", 60))
"""


def test_run_shows_progress_and_the_result_displays_as_its_summary(tmp_path, monkeypatch):
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import run_kernel

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    messages = []
    with run_kernel(startup_timeout=120) as client:
        reply = client.execute_interactive(CELL, output_hook=messages.append, timeout=120)
    assert reply["content"]["status"] == "ok", reply["content"]
    shown = [(m["msg_type"], m["content"]) for m in messages if "data" in m["content"]]
    kinds, texts = [kind for kind, _ in shown], [c["data"]["text/plain"] for _, c in shown]
    assert kinds == ["display_data", *["update_display_data"] * (len(kinds) - 2), "execute_result"]
    assert len({content["transient"]["display_id"] for _, content in shown[:-1]}) == 1
    *progress, cleared, summary = texts
    assert len(set(progress)) > 1 and all(" of 60 " in text for text in progress) and not cleared
    assert summary.startswith("The probability of failure is")
    assert "<p" in shown[-1][1]["data"]["text/html"]
