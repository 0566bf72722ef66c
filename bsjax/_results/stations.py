"""The fit of stations over time."""

from bsjax._results.fit import Fit


class StationFit(Fit):
    """x"""
