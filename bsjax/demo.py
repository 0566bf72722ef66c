"""`python -m bsjax.demo`: fit the yearly sunspot numbers, print the fit and save its figure."""

import argparse
import pathlib
from collections.abc import Sequence

import bsjax
from bsjax._sunspots import SUNSPOTS

__all__ = ["SUNSPOTS"]


def _read_path(arguments: Sequence[str] | None) -> pathlib.Path:
    """Parse the command line, and return the path at which to save the figure."""
    parser = argparse.ArgumentParser(
        prog="python -m bsjax.demo", description="Fit the yearly sunspot numbers."
    )
    parser.add_argument(
        "-o",
        "--output",
        type=pathlib.Path,
        default="sunspots.png",
        help="where to save the figure (default: %(default)s)",
    )
    path: pathlib.Path = parser.parse_args(arguments).output
    if path.is_dir() or not path.parent.is_dir():
        parser.error(f"--output must name a file in a folder that exists, not {path}")
    return path if path.suffix else path.with_suffix(".png")


def _main(arguments: Sequence[str] | None = None) -> None:
    """Run the demo with these command-line arguments, or with the process's own."""
    path = _read_path(arguments)
    print("Yearly sunspot numbers, 1700 to 2008 (NOAA NGDC, public domain). Periods are in years.")
    print("Compiling and fitting...\n", flush=True)
    fit = bsjax.fit(SUNSPOTS)
    print(fit, end="\n\n", flush=True)
    try:
        figure = fit.plot()
    except ImportError as error:
        print(f"No figure was saved. {error}")
        return
    spectrum, covariance = figure.axes
    spectrum.set_xlabel("frequency (cycles per year)")
    covariance.set_xlabel("lag (years)")
    figure.suptitle("Yearly sunspot numbers, 1700 to 2008 (NOAA NGDC)")
    try:
        figure.savefig(path, dpi=100)
    except (OSError, ValueError) as error:
        raise SystemExit(f"Could not save the figure: {error}. Pass another --output.") from error
    print(f"Saved the figure as {path}")


if __name__ == "__main__":
    _main()
