"""Models from NumPy, MATLAB and Matrix Market files, and from Python code, through a job."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from runs import invoke, load
from scipy import sparse
from twins import random_fields

from hpc_enkbf import InputError, write_model
from hpc_enkbf.io.matrices import read_matrix

FIELDS = random_fields(5, 3) | {"R1": np.arange(1.0, 6.0), "P0": 0.5}
REST = "[time]\nhorizon=0.5\n[filter.localization]\nradius=3\n[levels]\nfirst=4\nparticles=[9]\n"


def run(**model):
    keys = "".join(
        f"{key} = {json.dumps(value)}\n" for key, value in ({"kind": "file"} | model).items()
    )
    Path("job.toml").write_text(f"[model]\n{keys}{REST}[output]\npath='result.h5'")
    return invoke("run", "job.toml", "--overwrite")


@pytest.fixture
def clean(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_model("clean.h5", **FIELDS)
    assert run(path="clean.h5").exit_code == 0
    return load("mean")


def npz():
    np.savez_compressed("m.npz", notes=np.array([{}], object), **FIELDS)
    return {"path": "m.npz"}


def mat(oned_as="row"):
    scipy.io.savemat(
        "m.mat", FIELDS | {"A": sparse.csc_array(FIELDS["A"]), "note": "x"}, oned_as=oned_as
    )
    return {"path": "m.mat"}


def mat_73():
    with h5py.File("m.mat", "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(value).T for name, value in FIELDS.items() if name != "C"})
        C, group = sparse.csc_array(FIELDS["C"]), file.create_group("C")
        group.update(data=C.data, ir=C.indices.astype("u8"), jc=C.indptr.astype("u8"))
        group.attrs["MATLAB_sparse"] = np.uint64(3)
    with open("m.mat", "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    return {"path": "m.mat"}


def single_files():
    scipy.io.mmwrite("A.mtx", sparse.coo_array(FIELDS["A"]))
    scipy.io.mmwrite("m0.mtx", FIELDS["m0"][:, None])
    scipy.io.mmwrite("R2.mtx", FIELDS["R2"])
    Path("R2.mtx").write_bytes(Path("R2.mtx").read_text().replace("\n", "\r\n").encode("utf-16"))
    sparse.save_npz("C.npz", sparse.csr_array(FIELDS["C"]))
    np.save("R1.npy", FIELDS["R1"])
    lists = {name: FIELDS[name].tolist() for name in ("state_coords", "obs_coords")}
    return lists | {
        "A": "A.mtx",
        "m0": "m0.mtx",
        "R2": "R2.mtx",
        "C": "C.npz",
        "R1": "R1.npy",
        "P0": 0.5,
    }


def transposed():
    np.save("C.npy", FIELDS["C"].T)
    return {"path": "clean.h5", "C": "C.npy", "transpose": ["C"]}


def code(body="A @ x"):
    np.save("A.npy", FIELDS["A"])
    Path("mine.py").write_text(
        f"import numpy as np\nA = np.load('A.npy')\ndef f(x):\n    return {body}"
    )
    return {"kind": "python", "drift": "mine.py:f", "path": "clean.h5"}


@pytest.mark.parametrize(
    "form", [npz, mat, lambda: mat("column"), mat_73, single_files, transposed, code]
)
def test_each_form_gives_the_clean_result(clean, form):
    done = run(**form())
    assert done.exit_code == 0, done.output
    np.testing.assert_allclose(load("mean"), clean, atol=1e-12)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def pickled():
    np.savez("m.npz", **FIELDS | {"A": np.array([Trap()], object)})
    return {"path": "m.npz"}


def pickled_npy():
    np.save("A.npy", np.array([Trap()], object))
    return {"path": "clean.h5", "A": "A.npy"}


def huge_npy():
    with open("A.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
    return {"path": "clean.h5", "A": "A.npy"}


def market(text):
    Path("A.mtx").write_text(f"%%MatrixMarket matrix {text}")
    return {"path": "clean.h5", "A": "A.mtx"}


def truncated(form):
    keys = form()
    Path(keys["path"]).write_bytes(Path(keys["path"]).read_bytes()[:300])
    return keys


REFUSALS = {
    "pickle": (pickled, "never loaded"),
    "pickled .npy": (pickled_npy, "never loaded"),
    "huge .npy": (huge_npy, "the limit is"),
    "huge .mtx": (lambda: market("array real general\n100000 100000\n1"), "the limit is"),
    "short .mtx": (lambda: market("coordinate real general\n5 5 2\n1 1 1.5"), "cannot be read"),
    "decimal comma": (
        lambda: market("coordinate real general\n5 5 1\n1 1 1,5"),
        "line 3 has a comma",
    ),
    "short .npz": (lambda: truncated(npz), "cannot be read"),
    "short .mat": (lambda: truncated(mat), "m.mat"),
    "transposed": (lambda: transposed() | {"transpose": []}, 'model.transpose = ["C"]'),
    "no function": (lambda: code() | {"drift": "mine.py:g"}, "no function g; found f"),
    "no file": (lambda: code() | {"drift": "yours.py:f"}, "no file"),
    "syntax": (lambda: code("A @"), "SyntaxError"),
    "exception": (lambda: code("B @ x"), "mine.py, line 4: name 'B'"),
    "shape": (lambda: code("(A @ x).T"), "one column for each"),
    "mixed particles": (lambda: code("np.roll(x, 1)"), "axis=0"),
    "in place": (lambda: code("np.negative(x, out=x)"), "read-only"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_its_cause(clean, name):
    form, cause = REFUSALS[name]
    done = run(**form())
    assert done.exit_code == 2 and cause in done.stderr, done.output
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("header", "entries", "outcome"),
    [
        ("real general", ["1 1 -2.5D-03", "2 2 -1.5-100"], [[-2.5e-3, 0], [0, -1.5e-100]]),
        ("real symmetric", ["1 1 -2", "2 1 0.5"], [[-2, 0.5], [0.5, 0]]),
        ("integer general", ["1 1 -2", "2 2 -2.5"], "line 4 .* no integer entry"),
        ("real general", ["1 1 -2.5x", "2 2 1"], "line 3 .* no real entry"),
        ("real symmetric", ["1 2 0.5", "2 1 0.5"], "both triangles"),
    ],
)
def test_matrix_market_numbers_are_read_whole(tmp_path, header, entries, outcome):
    lines = [f"%%MatrixMarket matrix coordinate {header}", "2 2 2", *entries]
    (tmp_path / "A.mtx").write_text("\n".join(lines))
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            read_matrix("A", tmp_path / "A.mtx")
    else:
        np.testing.assert_array_equal(read_matrix("A", tmp_path / "A.mtx").toarray(), outcome)
