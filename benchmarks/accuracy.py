"""How well `bsjax.fit(y)` recovers known covariances, and how often its intervals hold them."""

import argparse
import sys
import zlib

import jax
import numpy as np

import bsjax
from benchmarks import processes

_OMEGA = (np.arange(250) + 0.5) / 500
_LAGS = np.arange(201.0)
_COLUMNS = (
    "ACF error × 100 | Over Burg | Log-spectrum error | Over Burg | Over Welch | Over multitaper"
    " | ACF coverage | PSD coverage | Any peak | False peak"
)


def has_false_peak(fit: bsjax.Fit, spectrum: np.ndarray, n: int) -> bool:
    """Whether a peak is sharper than the record resolves, or lies on no resonance of the truth.

    None of the processes has a line. A resonance is at least half as high as its surroundings' top.
    """
    for frequency, width in zip(*map(np.asarray, fit.peaks[:2]), strict=True):
        distances = np.abs(_OMEGA - frequency)
        own, around = (spectrum[distances <= k * width + 0.004] for k in (1, 6))
        is_resonance = 2 * own.max() > around.max() > 2 * around.min()
        if width * n < 0.3 or not is_resonance:
            return True
    return False


def score(name: str, process: processes.Process, n: int, replicates: int) -> np.ndarray:
    """One row of the table. Welch and multitaper get the setting that is best in hindsight."""
    scored = slice(process.last_lag + 1)
    acf, spectrum = process.acf(_LAGS)[scored], processes.true_spectrum(process.acf, _OMEGA)

    def log_error(estimates: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(np.log(np.asarray(estimates) / spectrum) ** 2, -1))

    rows, welch, multitaper = [], [], []
    rng = np.random.default_rng([zlib.crc32(name.encode()), n])
    for index, y in enumerate(processes.draw(process.acf, n, replicates, rng)):
        print(f"\r{name}: {index + 1}/{replicates}".ljust(50), end="\r", file=sys.stderr)
        fit = bsjax.fit(y, progress=False)
        acf_low, acf_high = (np.asarray(bound)[scored] for bound in fit.acf_interval(_LAGS))
        psd_low, psd_high = map(np.asarray, fit.psd_interval(_OMEGA))
        # `_curve` has the kernel's values, and needs no compilation for each new shape.
        rows.append(
            [
                np.abs(np.asarray(fit._curve("tau", _LAGS))[scored] - acf).mean(),
                np.abs(processes.burg_acf(y, process.last_lag) - acf).mean(),
                log_error(fit._curve("omega", _OMEGA)),
                log_error(processes.burg_spectrum(y, _OMEGA)),
                np.mean((acf_low <= acf) & (acf <= acf_high)),
                np.mean((psd_low <= spectrum) & (spectrum <= psd_high)),
                fit.peaks.count > 0,
                has_false_peak(fit, spectrum, n),
            ]
        )
        welch.append(log_error(processes.welch_spectra(y, _OMEGA)))
        multitaper.append(log_error(processes.multitaper_spectra(y, _OMEGA)))
    error, burg_error, log, burg_log, *coverage = np.mean(rows, 0)
    rivals = np.array([burg_log, np.mean(welch, 0).min(), np.mean(multitaper, 0).min()])
    return np.array([100 * error, error / burg_error, log, *(log / rivals), *coverage])


def _show(name: str, row: np.ndarray) -> None:
    cells = [f"{value:.2f}" for value in row[:-4]] + [f"{value:.1%}" for value in row[-4:]]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2000, help="the length of each series")
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(f"| Process | {_COLUMNS} |\n|---|" + "---:|" * 10)
    suites = {"Design suite": processes.DESIGN_SUITE, "Held-out suite": processes.HELD_OUT_SUITE}
    everything = []
    for title, suite in [*suites.items(), ("All", {})]:
        rows = []
        for name, process in suite.items():
            rows.append(score(name, process, options.n, options.replicates))
            _show(name, rows[-1])
        everything += rows
        table = np.array(rows or everything)
        # Geometric means of the errors and ratios, and plain means of the coverages.
        _show(
            f"**{title}**", np.append(np.exp(np.log(table[:, :-4]).mean(0)), table[:, -4:].mean(0))
        )


if __name__ == "__main__":
    main()
