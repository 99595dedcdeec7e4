"""Files that would take far more than they seem to, and machines that allow less than they have."""

import resource
from pathlib import Path

import h5py
import openpyxl
import psutil
import pytest
import xarray
from files import A, assert_runs, opened

from mfsindy import InputError
from mfsindy.data import memory


@pytest.mark.parametrize(("place", "cell"), [("XFD1048576", 1), ("XFD1048576", "x"), ("XFD7", "see log")])
def test_a_stray_cell_far_out_in_a_sheet_costs_little(place, cell):
    A.to_excel("a.xlsx", index=False)
    book = openpyxl.load_workbook("a.xlsx")
    book.active[place] = cell
    book.save("a.xlsx")
    observations = opened("a.xlsx")
    assert_runs(observations, A)
    assert "left out" in " ".join(observations.notes)


@pytest.mark.parametrize("how", ["storage", "link", "virtual"])
def test_netcdf_reads_nothing_from_other_files(how):
    xarray.Dataset({"x": ("t", A.x)}, {"t": A.t.to_numpy()}).to_netcdf("a.nc", engine="h5netcdf")
    A.v.to_numpy().tofile("private.bin")
    with h5py.File("private.h5", "w") as file:
        file["v"] = A.v.to_numpy()
    with h5py.File("a.nc", "a") as file:
        if how == "link":
            file["v"] = h5py.ExternalLink("private.h5", "v")
        elif how == "storage":
            file.create_dataset("v", (60,), float, external=[("private.bin", 0, 480)])
        else:
            layout = h5py.VirtualLayout((60,), float)
            layout[:] = h5py.VirtualSource("private.h5", "v", (60,))
            file.create_virtual_dataset("v", layout)
        if how != "link":
            file["v"].dims[0].attach_scale(file["t"])
    with pytest.raises(InputError, match="/v is stored in other files"):
        opened("a.nc")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/memory.max": "300000000",
                "slurm/job_7/memory.current": "250000000",
                "slurm/job_7/memory.stat": "anon 200000000\ninactive_file 50000000",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/step_0/memory.current": "250000000",
            },
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/docker/abc",  # a container sees its own group at the root
            {"memory/memory.limit_in_bytes": "300000000", "memory/memory.usage_in_bytes": "200000000"},
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limit_of_a_cgroup_counts(monkeypatch, membership, files):
    for name, text in {"membership": membership, **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", Path("membership"))
    monkeypatch.setattr(memory, "_MOUNT", Path())
    with pytest.raises(InputError, match="and 0.1 GB are free"):
        opened(A)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "usage"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_an_rlimit_counts(kind, usage):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), usage) + 10**8, before[1]))
    try:
        with pytest.raises(InputError, match="and 0.1 GB are free"):
            opened(A)
    finally:
        resource.setrlimit(kind, before)
