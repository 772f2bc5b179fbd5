import pickle
import struct
import zipfile
import zlib
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from jaxlr.io import read_matrix, read_table

MATRIX = np.array([[1.0, 0, 3], [0, 5, 6]])


@contextmanager
def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_73(path, variables):
    with matlab_73(path) as file:
        for name, values in variables.items():
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_73,
    "a.h5": save_hdf5,
    "a.npy": lambda path, variables: np.save(path, variables["x"]),
    "a.mtx": lambda path, variables: scipy.io.mmwrite(path, variables["x"]),
}


@pytest.fixture
def save(tmp_path):
    def save(name, **variables):
        SAVERS[name](tmp_path / name, variables)
        return tmp_path / name

    return save


@pytest.fixture
def market(tmp_path):
    def market(text):
        (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix " + text)
        return tmp_path / "a.mtx"

    return market


@pytest.mark.parametrize("name", list(SAVERS)[:5])
@pytest.mark.parametrize(
    ("stored", "read"), [("u1", "f8"), ("?", "f8"), (">f4", "f4"), ("f8", "f8"), ("c8", "c8"), ("c16", "c16")]
)
def test_types(save, name, stored, read):
    values = (MATRIX * (1 - 2j if "c" in stored else 1)).astype(stored)
    assert_array_equal(read_matrix(save(name, x=values)), values.astype(read), strict=True)


@pytest.mark.parametrize("name", list(SAVERS)[:4])
def test_several_variables(save, name):
    path = save(name, x=MATRIX, y=MATRIX.T)
    for wrong in (None, "z"):
        with pytest.raises(ValueError, match=r"x \(2 x 3 \w+\), y \(3 x 2") as caught:
            read_matrix(path, variable=wrong)
        assert "--variable" in str(caught.value)
    assert_array_equal(read_matrix(path, variable="y"), MATRIX.T)


@pytest.mark.parametrize("name", ["a.npy", "v5.mat", "v73.mat"])
def test_row_axes(save, name):
    cube = np.arange(24).reshape(2, 3, 4)
    path = save(name, x=cube)
    for wrong in (None, 3, (0, 0), "0"):
        with pytest.raises(ValueError, match="--row-axes"):
            read_matrix(path, row_axes=wrong)
    assert_array_equal(read_matrix(path, row_axes=(0, 1)), cube.reshape(6, 4))
    assert_array_equal(read_matrix(path, row_axes=-1), cube.reshape(6, 4).T)


@pytest.mark.parametrize(
    ("stored", "read"),
    [((), (1, 1)), ((4,), (4, 1)), ((1, 4), (1, 4)), ((1, 4, 1), (4, 1)), ((1, 2, 3), (2, 3))],
)
def test_singleton_axes(save, stored, read):
    assert read_matrix(save("a.npy", x=np.ones(stored))).shape == read


def test_hdf5_file_that_matlab_wrote():
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its test data")
    assert_allclose(read_matrix(path), [np.arange(9) * np.pi / 4])


def element(kind, data):
    if len(data) <= 4:
        return struct.pack("<HH4s", kind, len(data), data)
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_matrix_beside_matlab_objects(save, tmp_path, version):
    objects = {"T": "table", "row_labels": "string", "when": "datetime"}
    reference = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])
    if version == "7.3":
        path = save("v73.mat", x=MATRIX)
        with h5py.File(path, "r+") as file:
            for name, kind in objects.items():
                file[name] = reference
                file[name].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
    else:
        path = tmp_path / "a.mat"
        scipy.io.savemat(path, {"r": reference})
        contents = path.read_bytes()[128:]
        scipy.io.savemat(path, {"x": MATRIX}, do_compression=version == "7")
        header, variables = path.read_bytes()[:128], path.read_bytes()[128:]
        for name, kind in objects.items():
            names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
            stored = element(14, element(6, struct.pack("<II", 17, 0)) + names + contents)
            if version == "7":
                stored = struct.pack("<II", 15, len(zlib.compress(stored))) + zlib.compress(stored)
            variables = variables + stored if name == "T" else stored + variables
        path.write_bytes(header + variables)
    assert_array_equal(read_matrix(path), MATRIX)
    for name, kind in objects.items():
        with pytest.raises(ValueError, match=f"a MATLAB {kind}, not numbers"):
            read_matrix(path, variable=name)


@pytest.mark.parametrize("size", [512, 1024, 2**16])
@pytest.mark.parametrize("start", [b"", b"1,2\n3,4\n", b"\x1f\x8b"])
def test_hdf5_with_a_user_block(tmp_path, size, start):
    with h5py.File(tmp_path / "a.dat", "w", userblock_size=size) as file:
        file["x"] = MATRIX
    with open(tmp_path / "a.dat", "r+b") as file:
        file.write(start)
    assert_array_equal(read_matrix(tmp_path / "a.dat"), MATRIX)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected", "note"),
    [
        (np.float32([1, -999.9]), {"_FillValue": -999.9}, [1, nan], "_FillValue"),
        (np.int64([2**62, 2**62 + 1]), {"_FillValue": [2**62 + 1]}, [2**62, nan], "_FillValue"),
        (np.uint8([1, 255]), {"_FillValue": -1}, [1, 255], ""),
        (np.int8([-2, -1]), {"_FillValue": np.int8(-1), "_Unsigned": "true"}, [254, nan], "_FillValue"),
        ([-1.0, -2, 3], {"missing_value": [-1, -2]}, [nan, nan, 3], "missing_value"),
        ([-9.0, 3], {"_FillValue": "-9", "missing_value": "none"}, [nan, 3], "_FillValue"),
        (np.int16([4, -1]), {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 7}, [9, nan], "Packed"),
        ([4.0, 2], {"scale_factor": 0.5}, [4, 2], "not applied"),
        (np.int16([4, 99]), {"_Netcdf4Coordinates": [0]}, [4, nan], "default fill"),
        (np.int16([4, 99]), {}, [4, 99], "99 is read as data"),
    ],
)
def test_hdf5_gaps_and_packing(tmp_path, stored, attributes, expected, note):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=stored, fillvalue=99).attrs.update(attributes)
    table = read_table(tmp_path / "a.h5")
    assert_array_equal(table.values[:, 0], expected)
    assert note in " ".join(table.notes)


def test_sparse(tmp_path, market):
    scipy.io.savemat(tmp_path / "v5.mat", {"x": scipy.sparse.csc_array(MATRIX), "about": "text"})
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(MATRIX))
    market("coordinate integer general\n2 3 4\n1 1 1\n1 3 3\n2 2 5\n2 3 6\n")
    with matlab_73(tmp_path / "v73.mat") as file:
        group = file.create_group("x")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        group.update(data=[1.0, 5, 3, 6], ir=np.uint64([0, 1, 0, 1]), jc=np.uint64([0, 1, 2, 4]))
    for path in tmp_path.iterdir():
        assert_array_equal(read_matrix(path), MATRIX, strict=True)
        assert_array_equal(read_matrix(path, absent="missing"), [[1, nan, 3], [nan, 5, 6]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("array complex general\n2 1\n1 2\n3 -4\n", [[1 + 2j], [3 - 4j]]),
        ("array real general\n2 1\n+1\n2 ", [[1], [2]]),
        ("array real symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("coordinate complex hermitian\n2 2 2\n1 1 0 0\n2 1 1 2\n", [[0, 1 - 2j], [1 + 2j, nan]]),
        ("coordinate real general\n1.0 2.0 1.0\n1.0 2.0e+00 7.5\n", [[nan, 7.5]]),
        ("coordinate pattern general\n% note\n1 2 1\n1 2\n", [[nan, 1]]),
    ],
)
def test_matrix_market(market, text, expected):
    assert_array_equal(read_matrix(market(text), absent="missing"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array real general\n2 1\n1,5\n2\n", "line 3"),
        ("array integer general\n2 1\n1\n2.5\n", "line 4"),
        ("coordinate real general\n2 2 1\n1 1.5 7\n", "line 3.* 1.5 where a whole number"),
        ("coordinate pattern general\n2 2 1\n1 15e-1\n", "line 3.* whole number"),
        ("coordinate complex general\n2 2 1\nnan 1 7 0\n", "line 3.* whole number"),
        ("coordinate real general\n2 2 1.5\n1 1 7\n", "line 2.* whole number"),
        ("array real general\n1 1\n1_0\n", "line 3"),
        ("array real general\n2 1\n1\n", "promises 2 entries"),
        ("coordinate real general\n2 2 1\n3 1 1\n", "damaged"),
        ("coordinate real general\n2 2 2\n1 1 1\n1 1 2\n", "more than once"),
        ("coordinate real general\n9000000 9000000 1\n1 1 1\n", "needs 589.4 TiB"),
    ],
)
def test_bad_matrix_market(market, text, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(market(text), absent="missing")


@pytest.mark.parametrize("name", SAVERS)
def test_memory_limit(save, name, monkeypatch):
    path = save(name, x=np.zeros((32, 8), np.int32))
    monkeypatch.setenv("JAXLR_MEMORY_LIMIT", "1500")
    with pytest.raises(ValueError, match=r"32 x 8 .* needs 2 KiB"):
        read_matrix(path)


def test_header_that_claims_a_huge_array(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2**24, 2**24)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="needs 2 PiB"):
        read_matrix(tmp_path / "a.npy")


@pytest.mark.parametrize("name", SAVERS)
def test_truncated_file(save, name):
    path = save(name, x=np.random.default_rng(0).normal(size=(6, 5)))
    whole = path.read_bytes()
    for length in np.linspace(0, len(whole) - 30, 12, dtype=int):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=name):
            read_matrix(path)


def test_unknown_element_in_a_mat_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": MATRIX})
    damaged = bytearray((tmp_path / "a.mat").read_bytes())
    damaged[176] = 200  # the type of the entries
    (tmp_path / "a.mat").write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        read_matrix(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_objects_are_never_unpickled(save, name):
    with pytest.raises(ValueError, match="object"):
        read_matrix(save(name, x=np.array([{}], dtype=object)))


def test_other_files(tmp_path, save):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(MATRIX))
    (tmp_path / "a.csv").write_bytes(np.random.default_rng(0).bytes(500))
    save("a.npy", x=np.ones((0, 3)))
    for name, message in {
        "a.xlsx": "Excel file is damaged",
        "a.pkl": "pickle",
        "a.csv": "neither",
        "a.npy": "empty",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_matrix(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read_matrix(tmp_path / "absent.npy")
    with pytest.raises(IsADirectoryError):
        read_matrix(tmp_path)


def test_contents_decide_the_format(save, tmp_path):
    assert_array_equal(read_matrix(save("a.npy", x=MATRIX).rename(tmp_path / "a.csv")), MATRIX)
    scipy.io.savemat(tmp_path / "v4.mat", {"x": MATRIX}, format="4")
    np.savetxt(tmp_path / "ascii.mat", MATRIX)
    for name in ("v4.mat", "ascii.mat"):
        assert_array_equal(read_matrix(tmp_path / name), MATRIX)


def test_real_files(data_folder):
    raw = data_folder / "raw"
    metro = np.load(data_folder / "traffic_hangzhou_metro.npy")
    wifi = np.load(data_folder / "wifi_csi_measured_4x4.npy")
    assert_array_equal(read_matrix(raw / "hangzhou_tensor.mat", row_axes=0), metro)
    assert_array_equal(read_matrix(raw / "hangzhou_3days_coordinate.mtx"), metro[:, :324])
    assert_array_equal(read_matrix(raw / "wifi_csi_complex_array.mtx"), wifi)
    packet = read_matrix(raw / "ubilocate_csi_data.mat", row_axes=(2, 3))[:, :256]
    assert_allclose(packet[:, ~np.isnan(packet).any(axis=0)], wifi, rtol=1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_classic_netcdf_is_unpacked_and_has_its_gaps(tmp_path, version):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w", version=version) as file:
        file.createDimension("time", None), file.createDimension("place", 3)
        packed, plain = (file.createVariable(name, kind, ("time", "place")) for name, kind in ("ah", "bf"))
        packed[:], plain[:] = [[2, -9, 6], [0, 10, 12]], [[1, 9.969209968386869e36, 3], [0, 5, 6]]
        packed.scale_factor, packed._FillValue = 0.5, np.int16(-9)
        double = file.createVariable("c", "d", ("time", "place"))
        double[:], double._FillValue = [[1, -999.9, 3], [0, 5, 6]], np.float32(-999.9)
    for name in "abc":
        assert_array_equal(read_matrix(tmp_path / "a.nc", variable=name), [[1, nan, 3], [0, 5, 6]])
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-10])
    with pytest.raises(ValueError, match="netCDF file is damaged or cut short"):
        read_matrix(tmp_path / "b.nc", variable="b")


def test_fortran_exponents(tmp_path):
    numbers = "1.5D+00\n-2.D-1\n.25d2\n3D+02\n"
    for name, start in ("a.mtx", "%%MatrixMarket matrix array real general\n4 1\n"), ("a.txt", ""):
        (tmp_path / name).write_text(start + numbers)
        assert read_matrix(tmp_path / name).ravel().tolist() == [1.5, -0.2, 25, 300]


def test_octaves_hdf5_is_not_transposed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"A/type": np.bytes_("matrix"), "A/value": MATRIX.T})
        file["A"].attrs["OCTAVE_NEW_FORMAT"] = 1
    for variable in None, "A", "A/value":
        assert_array_equal(read_matrix(tmp_path / "a.h5", variable=variable), MATRIX)
