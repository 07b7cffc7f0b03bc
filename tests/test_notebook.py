"""The gallery's notebook runs in a real Jupyter kernel, shows its tables and pictures, and sizes its system rightly."""

import re

import hydra_passage as hp
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from support import ROOT


@pytest.mark.slow
def test_the_notebook_goes_from_samples_to_a_size(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(ROOT / "docs" / "gallery" / "sizing.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("np.save('times.npy', log['ms'] / 1000)"))
    NotebookClient(notebook, timeout=1200, startup_timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    _, fit, passage, size, sweep, _, _ = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    assert "image/png" in fit[-1].data
    assert "data:image/png" in passage[-1].data["text/html"]
    assert "unstable" in sweep[-1].data["text/html"]

    # The simulator draws from the measured times themselves, with no fit.
    workers = int(re.search(r"needs (\d+) workers", "".join(output.get("text", "") for output in size))[1])
    gateway = {"arrivals": 80.0, "rate": 400.0, "routing": {"pool": 1.0}}
    fewer, enough = (
        hp.network(nodes={"gateway": gateway, "pool": {"servers": count, "service": np.load(tmp_path / "times.npy")}})
        for count in (workers - 1, workers)
    )
    assert hp.simulate(enough, samples=10**6).ppf_interval(0.99)[1] < 0.16 < hp.simulate(fewer).ppf_interval(0.99)[0]
