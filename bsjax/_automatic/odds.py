"""Thresholds and prior scales that all parts of the automatic model share."""

# A difference in log evidence that counts as a tie. It is about the error of Laplace's
# approximation.
TIE = 1.0
CLEAR = 3.0  # a difference in log evidence that counts as decisive: odds of twenty to one
# Two peaks whose powers differ by this factor are not merged as equals. A line that exceeds the
# possible leakage from a stronger one by this factor is taken to be real.
CONTRAST = 10.0
# The prior standard deviation of the log of a peak's height or width, a correlation range, or a
# noise level. The first guess of any of these may be fifty times off.
SCALE_SPREAD = 2.0
