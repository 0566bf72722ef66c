"""Rebuilding a fit from the arrays and the JSON description that any release saved."""

import json
import math
from typing import Any

import numpy as np

from bsjax._data.clocks import Clock
from bsjax._data.containers import Labels
from bsjax._data.frame import Frame
from bsjax._data.lattice import with_lattice_step
from bsjax._data.layout import Layout
from bsjax._data.mean import Mean
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations, Units
from bsjax._data.reading import geometry_of
from bsjax._data.rounded import Rounding
from bsjax._data.site_means import SiteMeans
from bsjax._data.stations import as_stations
from bsjax._data.times import Workdays
from bsjax._data.wrapping import Wrapping
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_device
from bsjax._results.fit import Fit
from bsjax._results.kernel_map import KernelMap
from bsjax._results.mixture import Mixture
from bsjax._results.mixture_map import MixtureMap
from bsjax._results.peaks import Peaks
from bsjax._results.posterior import Estimated, Posterior, Roots
from bsjax._saving.archive import Arrays, require, take
from bsjax._saving.fit_writing import CLOCK_KEYS, SCALARS
from bsjax._splines.cardinal import DEGREE


def _optional(arrays: Arrays, name: str, *kinds_and_shape: Any) -> Any:
    """Return the checked array `name`, as `take` does, or None if the file has none."""
    return take(arrays, name, *kinds_and_shape) if name in arrays else None


def _read_mean(arrays: Arrays, description: dict[str, Any], kernel: Kernel, count: int) -> Mean:
    """Read the fitted mean, with its covariates at the data's `count` points."""
    size = kernel.channels or 1
    powers = tuple(map(tuple, description["powers"]))
    names = tuple(description["names"]["covariates"])
    terms = len(powers) + len(names)
    mean = Mean(
        powers=powers,
        names=names,
        centre=take(arrays, "trend_centre", "f", kernel.ndim),
        reach=take(arrays, "trend_reach", "f", kernel.ndim),
        zero=take(arrays, "trend_zero", "f", kernel.ndim),
        offsets=take(arrays, "covariate_offsets", "fc", len(names)),
        scales=take(arrays, "covariate_scales", "f", len(names)),
        covariates=take(arrays, "covariates", "fc", count, len(names)),
        level=take(arrays, "mean_level", "fc", size),
        coefficients=take(arrays, "mean_coefficients", "fc", terms, size),
        covariance=_optional(arrays, "mean_covariance", "fc", terms * size, terms * size),
    )
    require(mean.has_constant == description["estimated"]["mean"], "the mean's terms are misstated")
    return mean


def _read_clock(description: dict[str, Any]) -> Clock:
    workdays = description.get("workdays") and Workdays(*map(tuple, description["workdays"]))
    return Clock._make([*(description[key] for key in CLOCK_KEYS[:-1]), workdays])


def _read_cells(arrays: Arrays, layout: Layout) -> tuple[np.ndarray, ...] | None:
    """Read from a saved fit the grid index of each row of the data y, as one array per replicate.

    Returns None unless y's times were moved onto a regular grid with gaps.
    """
    if "cells" not in arrays:
        return None
    counts = take(arrays, "record_rows", "i", len(layout.shapes))
    cells = tuple(np.split(take(arrays, "cells", "i", counts.sum()), np.cumsum(counts)[:-1]))
    pairs = zip(cells, layout.shapes, strict=True)
    require(
        all(
            np.all((record_cells >= -1) & (record_cells < shape[0]))
            for record_cells, shape in pairs
        ),
        "cells are off the grid",
    )
    return cells


def _read_labels(description: dict[str, Any], ndim: int) -> Labels:
    names = description["names"]
    clocks = tuple(clock and _read_clock(clock) for clock in description["clocks"])
    require(len(clocks) == len(names["axes"]) == ndim, "the clocks and names do not fit the axes")
    roundings = tuple(
        (rounding["axis"], Rounding(*(float(rounding[key]) for key in Rounding._fields)))
        for rounding in description.get("roundings", ())
    )
    is_sound = all(axis in range(ndim) and all(rounding) for axis, rounding in roundings)
    require(is_sound, "the roundings do not fit the axes")
    return Labels(tuple(names["channels"]), tuple(names["axes"]), clocks, roundings)


def _read_wrapping(arrays: Arrays, description: dict[str, Any]) -> Wrapping | None:
    """Read the description of the container, such as a DataFrame, that the fitted data came in.

    Returns None if they were a bare array.
    """
    if description.get("container") is None:
        return None
    return Wrapping(json.dumps(description["container"]), take(arrays, "container_bits", "u", None))


def _with_stations(arrays: Arrays, count: int, data: Observations) -> Observations:
    """Regroup loaded `data`, saved as scattered points, into the series of `count` fixed stations.

    Each station's fitted mean is restored from the saved `arrays`.
    """
    shapes = data.frame.layout.shapes
    is_sound = data.spacing is None and max(shapes) == (data.record_shape[0] / count, count)
    is_sound &= all(shape[1:] == (count,) for shape in shapes)
    require(is_sound, "residuals do not divide into the stations")
    size = data.frame.mean.coefficients.size + count
    site_means = SiteMeans(
        offsets=take(arrays, "site_offsets", "fc", count),
        covariance=take(arrays, "site_covariance", "fc", size, size),
        variances=take(arrays, "site_variances", "f", 2),
    )
    known_noise = data.noise.known
    known_noise = known_noise[:count, 0] if np.size(arrays["noise"]) == count else known_noise
    return as_stations(data, count, known_noise).with_frame(site_means=site_means)


def _read_data(arrays: Arrays, description: dict[str, Any], kernel: Kernel) -> Observations:
    """Read the fit's residuals, with their points, noise, mean and labels."""
    size = kernel.channels or 1
    ndim = kernel.ndim
    dtype = kernel._precision()
    spacing = _optional(arrays, "spacing", "f", ndim)
    axes = [None] * (1 if spacing is None else ndim)
    values = take(arrays, "residuals", "f" if kernel.real else "c", *axes, size, may_be_nan=True)
    count = values.size // size
    records = len(description["shapes"])
    require(records and len(values) % records == 0, "residuals do not divide into the records")
    is_uniform = np.ndim(arrays["residual_noise"]) == 1
    layout = Layout(
        form=description["form"],
        shapes=tuple(map(tuple, description["shapes"])),
        has_channels=description["has_channel_axis"],
        reversed_axes=tuple(description["reversed_axes"]),
        trimmed=tuple(description["trimmed"]),
    )
    noise = take(arrays, "residual_noise", "f", *((size,) if is_uniform else values.shape))
    points = take(arrays, "points", "f", len(values), ndim) if spacing is None else None
    frame = Frame(
        mean=_read_mean(arrays, description, kernel, count),
        origin=Compensated.split(take(arrays, "origin", "f", ndim), dtype),
        starts=Compensated.split(take(arrays, "record_starts", "f", records, ndim), dtype),
        cells=_read_cells(arrays, layout),
        merged_into=_optional(arrays, "sites", "i", count),
        outliers=_optional(arrays, "outliers", "b", *values.shape),
        wrapping=_read_wrapping(arrays, description),
        labels=_read_labels(description, ndim),
        layout=layout,
        noise_labels=tuple(map(str, description.get("noise_groups", ()))),
    )
    labels = len(frame.noise_labels)
    groups = take(arrays, "residual_groups", "i", *values.shape) if labels else None
    require(groups is None or np.isin(groups, range(labels)).all(), "a noise group has no label")
    widths = _optional(arrays, "widths", "f", *(spacing if points is None else points).shape)
    require(widths is None or np.all(widths >= 0), "widths are negative")
    return Observations(
        values=np.nan_to_num(values),
        observed=~np.isnan(values),
        noise=Noise(noise, groups, labels),
        geometry=geometry_of(spacing, points, dtype),
        most_missing=description["most_missing"],
        records=records,
        is_alike=bool(description["records_alike"]),
        precision=dtype,
        frame=frame,
    ).with_widths(widths)


def _read_mixture(arrays: Arrays, kernel: Kernel) -> MixtureMap:
    """Read from a saved fit the B-splines and peaks of a spectrum that `fit` chose automatically.

    `kernel` is the loaded kernel, which gives the numbers of axes and channels to expect.
    """
    ndim = kernel.ndim
    size = kernel.channels or 1
    knots = tuple(take(arrays, f"model_knots_{d}", "f", None) for d in range(ndim))
    frequencies = take(arrays, "model_frequencies", "f", None, ndim)
    count = math.prod(len(axis_knots) - DEGREE - 1 for axis_knots in knots) + len(frequencies)
    scaled, mixing, coefficients = (
        take(arrays, f"model_{name}", "fc", count, size, size)
        for name in ("scales", "mixing", "coefficients")
    )
    widths = take(arrays, "model_widths", "f", *frequencies.shape)
    return MixtureMap(
        units=Units(
            take(arrays, "model_value_units", "f", size),
            take(arrays, "model_axis_units", "f", ndim),
        ),
        mixture=Mixture(
            knots=knots, scaled=scaled, mixing=mixing, frequencies=frequencies, widths=widths
        ),
        coefficients=coefficients,
        delays=_optional(arrays, "model_delays", "f", size),
    )


def _read_peaks(arrays: Arrays, kernel: Kernel) -> Peaks:
    """Read from a saved fit the table of spectral peaks that `fit` found.

    Older files lack each peak's probability and its likeliest alias (`rival`), which become NaN.
    """
    count = len(take(arrays, "peak_log_evidence", "f", None, may_be_nan=True))
    axes = (kernel.ndim,) * (kernel.ndim > 1)
    channels = (kernel.channels,) * bool(kernel.channels)

    def unless_absent(name: str, *shape: int) -> Any:
        if name not in arrays:
            return np.full(shape, np.nan)
        return take(arrays, name, "f", *shape, may_be_nan=True)

    return Peaks(
        frequency=take(arrays, "peak_frequency", "f", count, *axes),
        width=take(arrays, "peak_width", "f", count, *axes),
        variance=take(arrays, "peak_variance", "f", count, *channels),
        log_evidence=take(arrays, "peak_log_evidence", "f", count, may_be_nan=True),
        ran_out=take(arrays, "peaks_ran_out", "b"),
        probability=unless_absent("peak_probability", count),
        rival=unless_absent("peak_rival", count, *axes),
    )


def _read_roots(arrays: Arrays, size: int, mixture: Mixture | None) -> tuple[Roots, Roots] | None:
    """Read the matrix square roots of the parameters' posterior covariance from a saved fit.

    Returns those for intervals on the ACF and on the spectrum, or None if they were not saved.
    `size` is the number of channels. `mixture` is the spectrum that `fit` chose automatically, or
    None for a user-supplied kernel.
    """
    hidden = take(arrays, "acf_hidden", "f", size)
    if mixture is None and "acf_root" not in arrays:
        return None

    def of_curve(curve: str) -> Roots:
        if mixture is None:
            return Roots(
                take(arrays, f"{curve}_root", "f", None, None, may_be_nan=True), None, hidden
            )
        count = len(mixture.scaled)
        changes = count * size + 2 * mixture.widths.size
        links = count * (size > 1)
        return Roots(
            take(arrays, f"{curve}_root", "f", None, changes, may_be_nan=True),
            take(arrays, f"{curve}_link_root", "f", links, links, may_be_nan=True),
            hidden,
        )

    return of_curve("acf"), of_curve("psd")


def _read_posterior(arrays: Arrays, description: dict[str, Any], kernel: Kernel) -> Posterior:
    size = kernel.channels or 1
    is_automatic = bool(description["automatic"])
    parameters = _read_mixture(arrays, kernel) if is_automatic else KernelMap()
    mixture = parameters.mixture if isinstance(parameters, MixtureMap) else None
    return Posterior(
        parameter_map=parameters,
        roots=_read_roots(arrays, size, mixture),
        peaks=None if mixture is None else _read_peaks(arrays, kernel),
        whiteness=take(arrays, "whiteness", "f", may_be_nan=True),
        size=int(description["parameters"]),
        method=description["method"],
        estimated=Estimated(
            description["estimated"]["noise"], description["estimated"]["smoothing"]
        ),
        is_automatic=is_automatic,
        is_carried=bool(description.get("conditioned")),
    )


def _read_noise(arrays: Arrays, frame: Frame, columns: int | None) -> Any:
    """Read `fit.noise`, which was saved flat, and give it back its shape.

    `frame` records the layout of the user's data and any noise groups. `columns` is the number of
    channels or stations, or None if there are neither.
    """
    layout = frame.layout
    size = columns or 1
    noise = take(arrays, "noise", "f", None)
    last = (size,) * layout.has_channels
    if frame.noise_labels:
        return noise.reshape(len(frame.noise_labels), *(size,) * bool(columns))
    if len(noise) == size:
        return noise if columns else noise[0]
    shapes = layout.shapes
    if frame.cells is not None:
        shapes = tuple((len(cells), *shapes[0][1:]) for cells in frame.cells)
    ends = np.cumsum([math.prod(shape + last) for shape in shapes])
    parts = zip(np.split(noise, ends[:-1]), shapes, strict=True)
    return layout.in_form([record_noise.reshape(shape + last) for record_noise, shape in parts])


def _read_fit(arrays: Arrays, kernel: Kernel) -> Fit:
    description = json.loads(str(take(arrays, "fit", "U")))
    dtype = kernel._precision()
    for name in description["arrays"]:  # otherwise a lost optional array would go unnoticed
        require(name in arrays, f"{name} is missing")
    data = _read_data(arrays, description, kernel)
    if description.get("stations"):
        data = _with_stations(arrays, int(description["stations"]), data)
    columns = data.stations or kernel.channels
    smoothing = take(arrays, "smoothing", "f", None)
    fields: dict[str, Any] = {
        name: take(arrays, name, kind, may_be_nan=True) for name, kind in SCALARS.items()
    } | {
        "_mean": Compensated.split(
            take(arrays, "constant", "fc", *(columns,) * bool(columns)), dtype
        ),
        "noise": _read_noise(arrays, data.frame, columns),
        "smoothing": smoothing[0] if len(smoothing) == 1 else smoothing,
        "_posterior": _read_posterior(arrays, description, kernel),
    }
    return Fit(kernel, **on_device(fields, dtype), _data=with_lattice_step(data).packed())


def from_arrays(arrays: Arrays, kernel: Kernel) -> Fit:
    """Rebuild a fit from saved arrays and its loaded `kernel`. Bad arrays raise a ValueError."""
    try:
        return _read_fit(arrays, kernel)
    except (KeyError, TypeError) as error:
        raise ValueError(f"the fit's description lacks or misstates {error}") from error
