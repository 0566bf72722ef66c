"""Section 6: a 35 × 20 linear basis, fitted to a simulated ocean and to real air pressure.

Both fits use the plain Whittle likelihood, with no taper or smoothing. The wavenumber's knots have
both signs, without which a real field cannot tell east from west. `ocean.py` defines the ocean.

The pressure is that at sea level along 45°N, from 70°W to 10°E in steps of 2.5°, for each day of
2001 to 2010. It is from the NCEP/NCAR Reanalysis, as distributed in the R package
climate4R.indices. The file `pressure_45n.npz` must hold it in hPa, as the array `slp_hpa` of shape
(3652, 33).

In the tables, "East" and "West" are correlations at a later time on either side. "Non-separable" is
the ACF's largest difference from its separable surrogate. "Error" is the mean absolute difference
over the plotted lags from the true ACF, or for the pressure from the empirical ACF. "Non-separable"
and "Error" are fractions of the variance.
"""

import functools
import os
import pathlib
from typing import NamedTuple

import jax
import matplotlib.colors
import matplotlib.figure
import numpy as np

import bsjax
from benchmarks.paper import cells, ocean


class Study(NamedTuple):
    """A space-time grid, in days and in `unit`s east, and the lags at which fits are scored."""

    title: str
    unit: str
    spacing: tuple[float, float]
    max_lags: tuple[int, int]  # in grid steps
    probe: tuple[int, int]  # the lag of the "East" and "West" columns, in grid steps

    @property
    def axes(self) -> list[np.ndarray]:
        pairs = zip(self.spacing, self.max_lags, strict=True)
        return [step * np.arange(-max_lag, max_lag + 1) for step, max_lag in pairs]

    @property
    def lags(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1)


# The frequency and wavenumber up to which the knots are evenly spaced.
Band = tuple[float, float]


OCEAN = Study("Simulated ocean transect", "km", ocean.SPACING, (240, 100), (48, 15))
PRESSURE = Study(
    "Sea-level pressure at 45°N (NCEP/NCAR Reanalysis)", "degree", (1.0, 2.5), (6, 16), (1, 3)
)
OCEAN_BANDS = {
    "signal_band": (2.5, 0.025),
    "nyquist_band": (12.0, 0.25),
}
PRESSURE_BAND = (0.5, 0.2)


def read_pressure(folder: pathlib.Path) -> np.ndarray:
    """Daily pressure in hPa, less each longitude's mean and first three annual harmonics."""
    with np.load(folder / "pressure_45n.npz") as file:
        pressure = file["slp_hpa"].astype(float)
    angles = np.outer(2 * np.pi * np.arange(len(pressure)) / 365.25, [1, 2, 3])
    design = np.column_stack([np.ones(len(pressure)), np.cos(angles), np.sin(angles)])
    return pressure - design @ np.linalg.lstsq(design, pressure)[0]


def _describe(study: Study, acf: np.ndarray, reference: np.ndarray) -> cells.Scores:
    (t, x), (time_lag, space_lag) = study.max_lags, study.probe
    separable = np.outer(acf[:, x], acf[t]) / acf[t, x]
    return {
        "Variance": acf[t, x],
        "East": acf[t + time_lag, x + space_lag] / acf[t, x],
        "West": acf[t + time_lag, x - space_lag] / acf[t, x],
        "Non-separable": np.abs(acf - separable).max() / acf[t, x],
        "Error × 100": 100 * np.abs(acf - reference).mean() / reference[t, x],
    }


def _basis(study: Study, band: Band) -> bsjax.TensorProductKernel:
    """35 × 20 linear B-splines. One wide knot interval spans any gap from the band to Nyquist."""
    knots = []
    for axis, (count, top) in enumerate(zip((35, 20), band, strict=True)):
        nyquist = 0.5 / study.spacing[axis]
        wide = [] if np.isclose(top, nyquist) else [nyquist]
        if axis == 0:
            breaks = [*np.linspace(0, top, count - len(wide)), *wide]
        else:
            breaks = [*np.negative(wide), *np.linspace(-top, top, count - 2 * len(wide)), *wide]
        knots.append(np.pad(breaks, 1, "reflect", reflect_type="odd"))
    return bsjax.TensorProductKernel(knots, degree=1)


def _fit(
    study: Study, band: Band, y: np.ndarray, reference: np.ndarray, save_path: pathlib.Path | None
) -> cells.Scores:
    basis = _basis(study, band)
    fit = bsjax.fit(y, basis, spacing=study.spacing, method="whittle", mean=0.0)
    if save_path is not None:
        bsjax.save(save_path, fit.kernel)
    acf = np.asarray(fit.kernel.acf_grid(reference.shape, study.spacing, study.lags[0, 0]))
    return _describe(study, acf, reference) | {"converged": fit.converged}


def _plot(study: Study, band: Band, kernel_path: pathlib.Path, path: pathlib.Path) -> None:
    kernel = bsjax.load(kernel_path)
    figure = matplotlib.figure.Figure((11, 3.5), layout="constrained")
    figure.suptitle(study.title)
    left, middle, right = figure.subplots(1, 3)
    axes = np.linspace(0, band[0], 273), np.linspace(-band[1], band[1], 153)
    psd = np.asarray(kernel.psd(np.stack(np.meshgrid(*axes, indexing="ij"), -1)))
    scale = matplotlib.colors.LogNorm(1e-5 * psd.max(), psd.max())
    mesh = left.pcolormesh(*axes[::-1], np.maximum(psd, scale.vmin), norm=scale)
    figure.colorbar(mesh, extend="min", label=f"Variance × day × {study.unit}")
    left.set(
        title="Fitted spectrum",
        xlabel=f"Wavenumber (cycles per {study.unit})",
        ylabel="Frequency (cycles per day)",
    )
    for panel, title, values in [
        (middle, "Fitted ACF", kernel.acf(study.lags) / kernel.variance),
        (right, "ACF − separable surrogate", kernel.separable_difference(study.lags)),
    ]:
        centred = matplotlib.colors.CenteredNorm()
        mesh = panel.pcolormesh(*study.axes[::-1], values, norm=centred, cmap="RdBu_r")
        figure.colorbar(mesh, label="Fraction of the variance")
        panel.set(title=title, xlabel=f"Lag east ({study.unit})", ylabel="Lag (days)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nSaved {path}")


def _show(study: Study, results: dict[str, cells.Cell]) -> None:
    def entry(values: np.ndarray) -> str:
        spread = f" ± {values.std(ddof=1) / len(values) ** 0.5:.3f}" if len(values) > 1 else ""
        return f"{values.mean():.3f}{spread}"

    columns = list(results["empirical"])
    rows = ([name, *(entry(cell[column]) for column in columns)] for name, cell in results.items())
    cells.show_table(study.title, ["ACF", *columns], rows)
    cells.show_convergence(results.values())


def _ocean(folder: pathlib.Path, figures: pathlib.Path, hours: int, replicates: int) -> None:
    truth = ocean.acf(*np.moveaxis(OCEAN.lags, -1, 0))

    def score(name: str, index: int) -> cells.Scores:
        y = ocean.draw((hours, ocean.SHAPE[1]), np.random.default_rng([6, index]))
        if name == "empirical":
            return _describe(OCEAN, np.asarray(bsjax.empirical_acf(y, OCEAN.max_lags)), truth)
        save_path = None if index else folder / f"ocean{hours}_{name}.npz"
        return _fit(OCEAN, OCEAN_BANDS[name], y, truth, save_path)

    results = {"true": {key: np.array([v]) for key, v in _describe(OCEAN, truth, truth).items()}}
    for name in ["empirical", *OCEAN_BANDS]:
        path = folder / f"ocean{hours}_{name}.jsonl"
        results[name] = cells.run(path, replicates, functools.partial(score, name))
    _show(OCEAN, results)
    kernel_path = folder / f"ocean{hours}_signal_band.npz"
    _plot(OCEAN, OCEAN_BANDS["signal_band"], kernel_path, figures / "simulated_ocean.png")


def _pressure(folder: pathlib.Path, figures: pathlib.Path, y: np.ndarray) -> None:
    empirical = np.asarray(bsjax.empirical_acf(y, PRESSURE.max_lags))

    def score(name: str, _: int) -> cells.Scores:
        if name == "empirical":
            return _describe(PRESSURE, empirical, empirical)
        return _fit(PRESSURE, PRESSURE_BAND, y, empirical, folder / f"pressure_{name}.npz")

    results = {
        name: cells.run(folder / f"pressure_{name}.jsonl", 1, functools.partial(score, name))
        for name in ["empirical", "whittle"]
    }
    _show(PRESSURE, results)
    kernel_path = folder / "pressure_whittle.npz"
    _plot(PRESSURE, PRESSURE_BAND, kernel_path, figures / "pressure.png")


def main() -> None:
    parser = cells.parser("fields", __doc__)
    parser.add_argument(
        "--replicates", type=cells.replicate_count, help="number of simulated fields; default 20"
    )
    parser.add_argument(
        "--figures", type=pathlib.Path, help="folder for figures; default with the results"
    )
    parser.add_argument(
        "--data",
        type=pathlib.Path,
        default=os.environ.get("BSJAX_TEST_DATA") or None,
        help="the folder that holds pressure_45n.npz; default BSJAX_TEST_DATA",
    )
    options = parser.parse_args()
    if options.data and not (options.data / "pressure_45n.npz").is_file():
        parser.error(f"{options.data} has no pressure_45n.npz. Name its folder with --data.")
    jax.config.update("jax_enable_x64", True)
    folder = options.results / "fields"
    figures = options.figures or folder
    hours, replicates = (1440, 1) if options.quick else (ocean.SHAPE[0], 20)
    _ocean(folder, figures, hours, options.replicates or replicates)
    if options.data:
        _pressure(folder, figures, read_pressure(options.data))
    else:
        print("\nThe pressure field is left out. Name its folder with --data.")


if __name__ == "__main__":
    main()
