"""Error and interval coverage of `bsjax.fit(y)` on series with known covariances.

A column such as "Ratio to Burg" is bsjax's error divided by that estimator's error.
"""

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
    "ACF error × 100 | Ratio to Burg | Log-spectrum error | Ratio to Burg | Ratio to Welch"
    " | Ratio to multitaper | ACF coverage | PSD coverage | Any peak | False peak"
)


def has_false_peak(fit: bsjax.Fit, spectrum: np.ndarray, n: int) -> bool:
    """Whether a fitted peak is sharper than n values can resolve, or is on no true resonance.

    None of the test processes has a spectral line. A peak is on a resonance if the true spectrum
    there reaches half of its maximum over a wider band, and varies more than twofold in that band.
    """
    for frequency, width in zip(*map(np.asarray, fit.peaks[:2]), strict=True):
        distances = np.abs(_OMEGA - frequency)
        near_peak, wider_band = (spectrum[distances <= k * width + 0.004] for k in (1, 6))
        is_resonance = 2 * near_peak.max() > wider_band.max() > 2 * wider_band.min()
        if width * n < 0.3 or not is_resonance:
            return True
    return False


def score(name: str, process: processes.Process, n: int, replicates: int) -> np.ndarray:
    """Score one process. The Welch and multitaper estimates get their best setting in hindsight."""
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
        # `_curve` evaluates the fitted kernel without compiling for each new shape.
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
    acf_error, burg_acf_error, psd_error, burg_psd_error, *coverage = np.mean(rows, 0)
    baseline_errors = np.array(
        [burg_psd_error, np.mean(welch, 0).min(), np.mean(multitaper, 0).min()]
    )
    return np.array(
        [
            100 * acf_error,
            acf_error / burg_acf_error,
            psd_error,
            *(psd_error / baseline_errors),
            *coverage,
        ]
    )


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
    all_rows = []
    for title, suite in [*suites.items(), ("All", {})]:
        rows = []
        for name, process in suite.items():
            rows.append(score(name, process, options.n, options.replicates))
            _show(name, rows[-1])
        all_rows += rows
        table = np.array(rows or all_rows)
        # Geometric means of the errors and ratios, and plain means of the coverages.
        _show(
            f"**{title}**", np.append(np.exp(np.log(table[:, :-4]).mean(0)), table[:, -4:].mean(0))
        )


if __name__ == "__main__":
    main()
