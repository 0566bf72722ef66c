"""The mean's estimated terms, as a fit reports them."""

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.portable import on_host


class Regression(eqx.Module):
    """The estimated terms of a fit's mean: the constant, the trend's powers, then the covariates.

    Attributes:
        names: The name of each term.
        coefficients: Of shape (p,), or (p, M) with channels. The trend is in powers of the data's
            own coordinates. Dates count from the first one, in the unit that the summary gives.
        standard_errors: Of the same shape. They allow for the fitted correlation of the residuals.

    Example:
        >>> y = 0.5 * np.arange(60) + np.random.default_rng(0).normal(size=60)
        >>> round(float(bsjax.fit(y, trend=1).regression.coefficients[1]), 1)
        0.5
    """

    names: tuple[str, ...] = eqx.field(static=True)
    coefficients: Inexact[Array, "p ..."]
    standard_errors: Float[Array, "p ..."]

    def __repr__(self) -> str:
        coefficients, errors = on_host((self.coefficients, self.standard_errors))
        return f"Regression(names={self.names}, {coefficients=}, standard_errors={errors!r})"
