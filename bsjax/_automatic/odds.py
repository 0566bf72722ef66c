"""The few numbers by which all parts of the automatic model weigh evidence."""

TIE = 1.0  # the log-evidence within which Laplace's approximation cannot order two models
CLEAR = 3.0  # odds of twenty to one
CONTRAST = 10.0  # a peak with so many times another's power is neither its like nor its leak
# The prior deviation of the log of a height, a width or a range: they may be fifty times off.
SCALE_SPREAD = 2.0
