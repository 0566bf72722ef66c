"""Coverage of `fit.interval` on simulated pairs of series, in float32.

The second series is a filtered copy of the first plus independent noise. Each draw uses a new pair
of autoregressions. In odd draws the filter is a delay of one step, and in even draws its phase at
the scored frequency is near ±π.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import bsjax

NAMES = "Coherence", "Phase", "A band's variance", "A ratio of two bands"
_FREQUENCY = 0.15
_BANDS = np.array([[0.05, 0.3], [0.15, 0.45]])  # row 0 has the lower ends, row 1 the upper ends
_BURN_IN = 500
_KNOTS = np.minimum(np.linspace(-0.2, 0.7, 10), 0.5)  # clipped at Nyquist, so nothing aliases


def quantities(kernel: bsjax.Kernel) -> jax.Array:
    """The quantities whose intervals are scored, in the order of `NAMES`."""
    low, high = kernel.band_variance(*_BANDS)[:, 1, 1]
    return jnp.stack(
        [kernel.coherence(_FREQUENCY)[1, 0], kernel.phase(_FREQUENCY)[1, 0], low, low / high]
    )


def simulated(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a pair of autoregressive series. Also returns the true values of the quantities."""
    rng = np.random.default_rng(seed)
    pole = rng.uniform(0.3, 0.85) * np.exp(2j * np.pi * rng.uniform(0, 0.3))
    poles = np.poly([pole, pole.conjugate()]).real, [1, -rng.uniform(0, 0.7)]
    link = np.array([0, 0.8] if seed % 2 else [-0.8, 0.02])
    first, independent = (
        scipy.signal.lfilter([1], a, rng.normal(size=n + _BURN_IN)) for a in poles
    )
    y = np.stack([first, scipy.signal.lfilter(link, [1], first) + independent], 1)[_BURN_IN:]

    def spectra(omega: np.ndarray) -> tuple[np.ndarray, ...]:
        gain, *responses = (scipy.signal.freqz(b, worN=omega, fs=1)[1] for b in (link, *poles))
        shared, noise = abs(gain / responses[0]) ** 2, abs(responses[1]) ** -2
        return gain, shared, shared + noise

    gain, shared, total = spectra(np.array([_FREQUENCY]))
    low, high = (2 * (b - a) * spectra(np.linspace(a, b, 4001))[2].mean() for a, b in _BANDS.T)
    return y, np.r_[shared / total, np.angle(gain), low, low / high]


def from_spline(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a pair from a random spline kernel on `_KNOTS`. Also returns the true quantities."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(len(_KNOTS) - 3, 2, 4, 2)) @ [1, 1j]
    roots[:, 1] += (-1) ** seed * roots[:, 0]
    truth = bsjax.MultivariateKernel(_KNOTS, roots @ roots.conj().swapaxes(1, 2), degree=2)
    y = bsjax.sample(jax.random.key(seed), truth, n)
    return np.asarray(y), np.array(quantities(truth))


def coverage(n: int, draws: int, has_true_basis: bool = False) -> np.ndarray:
    """Share of draws in which the interval covers the truth, for each quantity."""
    kernel = bsjax.MultivariateKernel(_KNOTS, degree=2, channels=2) if has_true_basis else None
    hits = []
    for seed in range(draws):
        y, truth = (from_spline if has_true_basis else simulated)(n, seed)
        lower, upper = map(np.asarray, bsjax.fit(y, kernel, progress=False).interval(quantities))
        truth[1] = lower[1] + (truth[1] - lower[1]) % (2 * np.pi)
        hits.append((lower <= truth) & (truth <= upper))
    return np.mean(hits, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--n", type=int, nargs="+", default=[500, 2000])
    options = parser.parse_args()
    print(f"| Model | n | {' | '.join(NAMES)} |\n|---|---:|{'---:|' * len(NAMES)}")
    for name, has_true_basis in [("Automatic", False), ("The true basis, of 7 B-splines", True)]:
        for n in options.n:
            shares = " | ".join(
                f"{share:.0%}" for share in coverage(n, options.draws, has_true_basis)
            )
            print(f"| {name} | {n:,} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
