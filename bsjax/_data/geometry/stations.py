"""The geometry of values at fixed sites and evenly spaced times."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from bsjax._data.geometry.points import Points
from bsjax._linalg.arrays import Either, namespace


def in_rows(times: Float[Either, "t"], sites: Float[Either, "s E"]) -> Float[Either, "t*s 1+E"]:
    """Return a (time, *site) row for every time and site, with the sites varying fastest."""
    xp = namespace(times, sites)
    return xp.concatenate([times.repeat(len(sites))[:, None], xp.tile(sites, (len(times), 1))], 1)


class Stations(Points):
    """Fixed sites at evenly spaced times, as (time, *site) rows with the sites varying fastest."""

    count: int = eqx.field(static=True)  # of sites

    def step_and_sites(self, records: int) -> tuple[Float[Either, ""], Float[Either, "S E"]]:
        """Return the time step, and the sites' coordinates with a row for each site."""
        points = self.coordinates.rounded.reshape(records, -1, self.count, self.ndim)[0]
        return (points[-1, 0, 0] - points[0, 0, 0]) / (len(points) - 1), points[0, :, 1:]

    def typical_gap(self, is_used: Bool[Either, "n"], records: int) -> Float[Either, "D"]:
        """Return the typical gap on each axis: the time step, then the sites' spacing.

        The spacing is the median distance to the nearest other site. It is measured with each space
        axis divided by its standard deviation, and scaled back by the same.
        """
        step, sites = self.step_and_sites(records)
        xp = namespace(sites)
        spread = sites.std(0)
        distances = xp.linalg.norm((sites[:, None] - sites[None]) / spread, axis=-1)
        gap = xp.median(xp.where(distances > 0, distances, np.inf).min(1))
        return xp.append(step, spread * gap)
