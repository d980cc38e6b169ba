"""Each chunk of a stored array is read once, and with a Dask client by a worker."""

import os
import threading
from collections import Counter

import numpy as np
import pytest

import almton_core as almton
from almton_core.batch import driver
from almton_core.data import store, stored

da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
h5py, zarr = pytest.importorskip("h5py"), pytest.importorskip("zarr")
T = np.linspace(0.0, 4.0, 12)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


RANDOM = np.random.default_rng(0)
FILM = decay(T[:, None, None], 5.0, RANDOM.uniform(0.5, 2.0, (10, 14))) + RANDOM.normal(
    0.0, 0.05, (12, 10, 14)
)


@pytest.fixture(scope="module")
def wanted():
    return almton.curve_fit_many(decay, T, FILM, axis=0).x


class Counted:
    """A chunked store that counts how often each chunk is touched."""

    shape, dtype, ndim = FILM.shape, FILM.dtype, 3

    def __init__(self, chunks):
        self.chunks = chunks
        self.reads = Counter()
        self.largest = 0
        places = np.indices(self.shape) // np.reshape(chunks, (3, 1, 1, 1))
        self._numbers = np.ravel_multi_index(places, self.shape)

    def __getitem__(self, index):
        self.reads.update(np.unique(self._numbers[index]).tolist())
        self.largest = max(self.largest, FILM[index].size)
        return FILM[index]


@pytest.mark.parametrize("chunks", [(12, 3, 4), (5, 4, 14), (1, 10, 14), (12, 1, 1)])
@pytest.mark.parametrize("is_dask", [False, True])
@pytest.mark.parametrize("p0", [None, lambda t, y: [1.0, 1.0]])
def test_each_chunk_is_read_once(chunks, is_dask, p0, wanted, monkeypatch):
    monkeypatch.setattr(driver, "LARGEST_CHUNK", 25)
    monkeypatch.setattr(store, "COMPUTED_BYTES", 3_000)
    monkeypatch.setattr(store, "LARGEST_REGION_BYTES", 6_000)
    source = Counted(chunks)
    film = da.from_array(source, chunks, meta=FILM[:0], name=False) if is_dask else source
    fits = almton.curve_fit_many(decay, T, film, p0, axis=0)
    np.testing.assert_array_equal(fits.x, wanted)
    assert set(source.reads.values()) == {1}
    assert source.largest < FILM.size / 2
    np.testing.assert_allclose(fits[3, 4].fun, decay(T, *wanted[3, 4]) - FILM[:, 3, 4])


def test_a_region_that_is_skipped_is_not_read(monkeypatch):
    monkeypatch.setattr(driver, "LARGEST_CHUNK", 14)
    source = Counted((12, 1, 14))
    almton.curve_fit_many(decay, T, source, axis=0, where=np.arange(10)[:, None] < 3)
    assert len(source.reads) == 3


def test_a_mask_survives_the_temporary_file(monkeypatch, tmp_path):
    monkeypatch.setattr(store, "LARGEST_REGION_BYTES", 6_000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    film = da.ma.masked_greater(da.from_array(FILM, (1, -1, -1)), 5.0)
    wanted = almton.curve_fit_many(decay, T, np.ma.masked_greater(FILM, 5.0), axis=0)
    np.testing.assert_array_equal(almton.curve_fit_many(decay, T, film, axis=0).x, wanted.x)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def client():
    with distributed.Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ) as client:
        yield client


def test_workers_read_their_own(client, wanted, tmp_path, monkeypatch):
    np.save(tmp_path / "film.npy", FILM)
    zarr.create_array(tmp_path / "film.zarr", data=FILM, chunks=(12, 3, 14))
    readers, read_part = [], stored.Reopened.__getitem__

    def noted(self, index):
        readers.append(threading.current_thread())
        return read_part(self, index)

    monkeypatch.setattr(stored.Reopened, "__getitem__", noted)
    monkeypatch.setattr(store, "read_parts", lambda *_: pytest.fail("The caller has read."))
    monkeypatch.setattr(driver, "LARGEST_CHUNK", 42)
    with h5py.File(tmp_path / "film.h5", "w") as file:
        file.create_dataset("film", data=FILM, chunks=(12, 3, 14))
    with h5py.File(tmp_path / "film.h5") as file:
        mapped = np.load(tmp_path / "film.npy", mmap_mode="r")
        for film in (
            file["film"],
            mapped,
            zarr.open(tmp_path / "film.zarr"),
            da.from_array(zarr.open(tmp_path / "film.zarr"), chunks=(12, 3, 14)),
        ):
            np.testing.assert_array_equal(
                almton.curve_fit_many(decay, T, film, axis=0, executor=client).x, wanted
            )
        turned = almton.curve_fit_many(decay, T, mapped[:, :1:-1, 3:], axis=0, executor=client)
    np.testing.assert_array_equal(turned.x, wanted[:1:-1, 3:])
    assert readers
    assert threading.current_thread() not in readers


def test_what_workers_cannot_reach_is_sent_to_them(client, wanted):
    source = Counted((12, 5, 14))
    np.testing.assert_array_equal(almton.curve_fit_many(decay, T, source, axis=0, executor=client).x, wanted)
    assert set(source.reads.values()) == {1}


def test_a_worker_that_dies_while_it_reads_loses_nothing(wanted, tmp_path):
    def load(block, block_id):
        if block_id[1] == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    film = da.from_array(FILM, (12, 2, 14)).map_blocks(load, meta=FILM[:0])
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        fits = almton.curve_fit_many(lambda t, a, k: a * np.exp(-k * t), T, film, axis=0, executor=client)
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(fits.x, wanted)
