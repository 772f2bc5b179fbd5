"""A full set of beams for an array of any size: as near to unitary as its phases allow."""

import functools
import math

import numpy as np

_STARTS, _LONG = 8, 300  # a long sequence varies little with its start
_FINE = 4  # bits from which a rounded start needs no search


@functools.lru_cache(maxsize=32)
def codebook(size: int, bits: int | None) -> np.ndarray:
    """(size, size) beams of unit norm. They are orthogonal for any phase, and for a power of two."""
    twos = size & -size
    if bits is None or 2**bits % size == 0:
        beams = np.fft.fft(np.eye(size)) / size**0.5
    elif twos == size:
        beams = np.kron(codebook(2**bits, bits), codebook(size // 2**bits, bits))
    else:
        # An odd size may have no good codebook where twice or four times it has a perfect one.
        parts = [size // twos * factor for factor in (1, 2, 4) if factor <= twos]
        sequence = min((_flat_sequence(part, bits) for part in parts), key=_noise_gain)
        lags = np.subtract.outer(*[np.arange(len(sequence))] * 2)
        beams = np.kron(sequence[lags] / len(sequence) ** 0.5, codebook(size // len(sequence), bits))
    return beams.real if bits == 1 else beams


@functools.lru_cache(maxsize=32)
def inverse_codebook(size: int, bits: int | None) -> np.ndarray:
    """The inverse of `codebook`."""
    return np.linalg.inv(codebook(size, bits))


def _noise_gain(sequence: np.ndarray) -> float:
    """By how much undoing the circulant of this sequence amplifies white noise: 1 if it is unitary."""
    return float(_gains(np.fft.fft(sequence)[None])[0])


def _gains(spectra: np.ndarray) -> np.ndarray:
    # Rounded, so that rounding errors decide no tie.
    return np.sum(1 / np.maximum(abs(spectra) ** 2, 1e-9), axis=1).round(9)


def _flat_sequence(size: int, bits: int) -> np.ndarray:
    """Phases with a flat spectrum: chirps, which have one exactly, rounded and then improved."""
    step, places = 2 * math.pi / 2**bits, np.arange(size)
    rates = [rate for rate in range(1, size) if math.gcd(rate, size) == 1][: _STARTS if size < _LONG else 1]
    chirps = (math.pi * rate * places * (places + size % 2) / size for rate in rates)
    starts = (np.exp(1j * step * np.floor(chirp / step + 0.3)) for chirp in chirps)
    return min((start if bits >= _FINE else _improved(start, step) for start in starts), key=_noise_gain)


def _improved(sequence: np.ndarray, step: float) -> np.ndarray:
    """Turn one phase at a time by a step, for as long as that helps."""
    turns, size = np.exp(1j * step * np.array([0, 1, -1])), len(sequence)
    spectrum, place, idle = np.fft.fft(sequence), 0, 0
    while idle < size:
        wave = np.exp(-2j * math.pi * place * np.arange(size) / size)
        spectra = spectrum + np.outer(sequence[place] * (turns - 1), wave)
        best = int(np.argmin(_gains(spectra)))
        sequence[place] *= turns[best]
        spectrum, place, idle = spectra[best], (place + 1) % size, 0 if best else idle + 1
    return sequence
