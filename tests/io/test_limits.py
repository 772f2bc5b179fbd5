"""Files that would take far more memory, or far longer messages, than their size suggests."""

import tracemalloc

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from jaxlr import io
from jaxlr.io import _cells, _numbers

NUMBERS = np.random.default_rng(0).integers(100, size=30_000)
TEXTS = {
    "one column": "\n".join(map(str, NUMBERS)),
    "two under a header": "a,b\n" + "".join(f"{a},{b}\n" for a, b in NUMBERS.reshape(-1, 2)),
    "labels": "s,a\n" + "".join(f"r{k},{a}\n" for k, a in enumerate(NUMBERS)),
    "wide": "\n".join(" ".join(map(str, row / 7)) for row in NUMBERS.reshape(-1, 300)),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_is_refused_under_any_limit_that_reading_it_would_pass(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(_cells, "_RUN", 256)  # as small beside this file as they are beside a large one
    monkeypatch.setattr(_numbers, "_TILE", 256)
    (path := tmp_path / "a.csv").write_text(TEXTS[kind])
    tracemalloc.start()
    assert io.read_matrix(path).size == len(NUMBERS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setenv("JAXLR_MEMORY_LIMIT", str(peak))
    with pytest.raises(ValueError, match="over the memory limit"):
        io.read_matrix(path)
    monkeypatch.setenv("JAXLR_MEMORY_LIMIT", str(5 * peak))
    io.read_matrix(path)


def test_a_far_cell_is_refused_by_name_or_else_costs_little(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLR_MEMORY_LIMIT", "1e9")
    book = openpyxl.Workbook()
    book.active.append([1.5, 2.5])
    book.active["A20000"] = "a note"
    book.save(tmp_path / "a.xlsx")
    assert io.read_matrix(tmp_path / "a.xlsx").tolist() == [[1.5, 2.5]]
    book.active["XFD20001"] = "x"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="up to XFD20001 needs"):
        io.read_matrix(tmp_path / "a.xlsx")


def test_a_sparse_logical_array_counts_as_sparse(tmp_path):
    mask = scipy.sparse.csc_array(([True, True], ([0, 5], [1, 7])), shape=(10**6, 10**5))
    scipy.io.savemat(tmp_path / "a.mat", {"W": mask})
    assert io.read_entries(tmp_path / "a.mat", absent="missing").values.nnz == 2


def test_running_out_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    np.save(tmp_path / "a.npy", np.eye(2))
    monkeypatch.setattr(np, "load", fail)
    for read in io.read_matrix, io.load:
        with pytest.raises(MemoryError):
            read(tmp_path / "a.npy")


def test_few_of_many_names_are_listed_and_the_nearest_first(tmp_path):
    np.savez(
        tmp_path / "a.npz", channel=np.eye(2), **{f"v{k}": np.eye(2) for k in range(300)}, last=np.eye(2)
    )
    with pytest.raises(ValueError, match=r"one of: v150 .* 283 more") as caught:
        io.read_matrix(tmp_path / "a.npz", variable="v150x")
    assert len(str(caught.value)) < 800
    (tmp_path / "a.csv").write_text("A title\n" * 300 + "1.5,2.5,0.5\n")
    notes = io.read_table(tmp_path / "a.csv").notes
    assert len(notes) < 15
    assert "So are 292 more." in notes
