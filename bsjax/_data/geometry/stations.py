"""Values at fixed sites and evenly spaced times."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from bsjax._data.geometry.points import Points
from bsjax._linalg.arrays import Either, namespace


def in_rows(times: Float[Either, "t"], sites: Float[Either, "s E"]) -> Float[Either, "t*s 1+E"]:
    """The points of all these sites at each of these times."""
    xp = namespace(times, sites)
    return xp.concatenate([times.repeat(len(sites))[:, None], xp.tile(sites, (len(times), 1))], 1)


class Stations(Points):
    """Points whose rows run through all the sites at each time. Time is their first axis."""

    count: int = eqx.field(static=True)  # of sites

    def step_and_sites(self, records: int) -> tuple[Float[Either, ""], Float[Either, "S E"]]:
        """The step in time, and the places of the sites."""
        points = self.coordinates.rounded.reshape(records, -1, self.count, self.ndim)[0]
        return (points[-1, 0, 0] - points[0, 0, 0]) / (len(points) - 1), points[0, :, 1:]

    def typical_gap(self, is_used: Bool[Either, "n"], records: int) -> Float[Either, "D"]:
        """The step in time, and the median distance to the next site."""
        step, sites = self.step_and_sites(records)
        xp = namespace(sites)
        spread = sites.std(0)
        distances = xp.linalg.norm((sites[:, None] - sites[None]) / spread, axis=-1)
        gap = xp.median(xp.where(distances > 0, distances, np.inf).min(1))
        return xp.append(step, spread * gap)
