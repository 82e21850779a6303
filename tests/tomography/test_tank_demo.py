import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.io import savemat

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def tank_data(monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)
    import tank_data

    return tank_data


def test_every_measured_inclusion_is_imaged_in_its_place(tank_data, data, monkeypatch, tmp_path):
    arguments = [data / "ktc2023_training.npz", "--quick", "--output", tmp_path]
    monkeypatch.setattr(sys, "argv", ["demo", *map(str, arguments)])
    demo = runpy.run_path(str(DEMOS / "demo_tank.py"))
    assert len(demo["found"]) == 4
    for truth, found in zip(demo["data"].truth, demo["found"], strict=True):
        assert set(np.unique(found)) == set(np.unique(truth))
        for label in np.unique(truth)[1:]:
            true, seen = truth == label, found == label
            shift = np.subtract(ndimage.center_of_mass(true), ndimage.center_of_mass(seen))
            assert np.linalg.norm(shift) < 8  # Pixels, of 0.9 mm.
            assert (true & seen).sum() > 0.4 * (true | seen).sum()


def test_the_makers_mat_files_are_read_as_the_arrays_are(tank_data, data, tmp_path):
    arrays = tank_data.read_measurements(data / "ktc2023_training.npz")
    training, truths = tmp_path / "Codes" / "TrainingData", tmp_path / "Codes" / "GroundTruths"
    training.mkdir(parents=True)
    truths.mkdir()
    empty = arrays.empty.reshape(-1, 1)
    savemat(
        training / "ref.mat",
        {"Injref": arrays.currents.T, "Mpat": arrays.measure.T, "Uelref": empty},
    )
    for i, (voltages, truth) in enumerate(zip(arrays.voltages, arrays.truth), start=1):
        savemat(training / f"data{i}.mat", {"Uel": voltages.reshape(-1, 1)})
        savemat(truths / f"true{i}.mat", {"truth": truth})
    for path in (tmp_path, training, training / "ref.mat"):
        for name, value in vars(tank_data.read_measurements(path)).items():
            np.testing.assert_array_equal(value, getattr(arrays, name))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.npz", None, "there is no file"),
        ("cut.npz", b"PK\x03\x04", "cannot read"),
        ("ref.mat", b"", "cannot read"),
        ("ref.mat", b"some text, where a MAT file should be", "cannot read"),
        ("notes.txt", b"tank", "a folder with ref.mat"),
    ],
)
def test_a_wrong_file_is_named(tank_data, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(SystemExit, match=message):
        tank_data.read_measurements(tmp_path / name)
