"""The generator: known answers, the law of its normals, and independence along every index."""

import numpy as np
import pytest
from scipy import stats

from hpc_enkbf.kernels.jit import Kernel
from hpc_enkbf.kernels.philox import words
from hpc_enkbf.kernels.simd import narrow, store
from hpc_enkbf.noise import Purpose, address, normals

BASE = address(7, Purpose.FILTER, level=5)
SIGMAS = 4.5


@Kernel
def _raw(out, seed, first, b, c, d):
    block = words(narrow(), seed, first, b, c, d)
    for word in range(4):
        store(out, word, 0, block[word])


def raw(counter, key):
    out = np.empty((4, 8))
    _raw(out, address(key[0] | key[1] << 32, Purpose.FILTER).seed, *counter)
    return out.astype(np.uint64)


# From kat_vectors of the Random123 library, by D. E. Shaw Research.
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_known_answers(counter, key, answer):
    assert tuple(raw(counter, key)[:, 0]) == answer


def test_normals_are_the_box_muller_transform_of_the_words():
    found = normals(BASE._replace(step=3), 400, 8)
    for group in range(100):
        w = raw((0, group, 3, BASE.tag), (7, 0))
        radius = np.sqrt(-2 * np.log((w[::2] + 0.5) / 2**32)) * (-1.0) ** (w[1::2] & 1)
        angle = ((w[1::2].astype(np.uint32).view(np.int32) >> 2) + 0.5) * np.pi / 2**31
        pair = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        pair = np.where(w[1::2, None] & 2, pair[:, ::-1], pair) * radius[:, None]
        np.testing.assert_allclose(found[4 * group : 4 * group + 4], pair.reshape(4, 8), atol=3e-6)


@pytest.fixture(scope="module")
def sample():
    return normals(BASE, 4000, 4000)


@pytest.mark.parametrize("power", range(1, 7))
def test_moments(sample, power):
    exact, square = stats.norm.moment(power), stats.norm.moment(2 * power)
    values = sample.copy()
    for _ in range(power - 1):
        values *= sample
    assert abs(values.mean() - exact) < SIGMAS * np.sqrt((square - exact**2) / sample.size)


@pytest.mark.parametrize("threshold", [1, 2, 3, 4, 4.5])
@pytest.mark.parametrize("sign", [-1, 1])
def test_tails(sample, threshold, sign):
    expected = stats.norm.sf(threshold) * sample.size
    assert abs(np.count_nonzero(sign * sample > threshold) - expected) < SIGMAS * np.sqrt(expected)


@pytest.mark.parametrize("lane", range(4))
def test_each_output_of_a_counter_is_normal(sample, lane):
    assert stats.kstest(sample[lane:400:4].ravel(), "norm").pvalue > 1e-4


NEIGHBOURS = {
    "seed": address(8, Purpose.FILTER, 5),
    "high seed": address(7 + 2**32, Purpose.FILTER, 5),
    "purpose": address(7, Purpose.PILOT, 5),
    "level": address(7, Purpose.FILTER, 6),
    "coupled": address(7, Purpose.FILTER, 5, coupled=True),
    "replica": address(7, Purpose.FILTER, 5, replica=1),
    "stream": BASE._replace(tag=BASE.tag + 1),
    "step": BASE._replace(step=1),
}


def assert_independent(a, b):
    for f, g in (a, b), ((a * a - 1) / np.sqrt(2), (b * b - 1) / np.sqrt(2)):
        assert abs((f * g).mean()) < SIGMAS / np.sqrt(a.size)


@pytest.mark.parametrize("index", NEIGHBOURS)
def test_no_correlation_along_an_address(sample, index):
    assert_independent(sample[:1000, :1000], normals(NEIGHBOURS[index], 1000, 1000))


@pytest.mark.parametrize("lag", [1, 2, 3, 4, 8, 32])
def test_no_correlation_along_components_or_particles(sample, lag):
    assert_independent(sample[:1000, :1000], sample[lag : 1000 + lag, :1000])
    assert_independent(sample[:1000, :1000], sample[:1000, lag : 1000 + lag])


def test_a_number_does_not_depend_on_the_shard(sample):
    for first, count in (3, 5), (29, 70):
        shard = normals(BASE._replace(particle=first), 7, count)
        np.testing.assert_array_equal(shard, sample[:7, first : first + count])


def test_a_coarse_increment_is_the_sum_of_two_fine_ones():
    first, second = (normals(BASE._replace(step=step), 6, 41) for step in (4, 5))
    np.testing.assert_array_equal(normals(BASE._replace(step=4, span=2), 6, 41), first + second)
