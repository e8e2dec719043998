"""The fast writer of numbers gives the bytes of Python's own."""

import math

import numpy as np

from popctrl.storage.files import write_csv, write_numbers


def test_numbers_are_spelt_as_the_csv_module_spells_them(tmp_path):
    rng = np.random.default_rng(0)
    any_bits = rng.integers(0, 2**64, (500, 4), dtype=np.uint64).view(float).tolist()
    usual = (rng.normal(size=(5000, 4)) * 10.0 ** rng.integers(-6, 18, (5000, 4))).tolist()
    edges = [
        [0, 12, -0.0, 0.0],
        [math.nan, math.inf, -math.inf, 1e15],
        [1e-4, 1e16, *np.nextafter([1e-4, 1e16], 0).tolist()],
    ]
    header = ["=a", "b,c", "d", "e"]
    write_numbers(tmp_path / "fast.csv", header, [any_bits, [], usual, edges])
    write_csv(tmp_path / "plain.csv", header, any_bits + usual + edges)
    assert (tmp_path / "fast.csv").read_bytes() == (tmp_path / "plain.csv").read_bytes()
