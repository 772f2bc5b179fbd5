"""Every threshold behind an adaptive method's status."""

# Bounds on the chance of a false alarm.
FALSE_ALARM = 1e-6  # of any test that names no other
FALSE_SUSPICION = 0.01  # where few measurements are spare; the real rate is about a tenth of it
FALSE_DIRECTION = 0.05  # of taking noise for one more direction
FALSE_FADE = 1e-3  # that a matrix like the last one seems so much weaker
LOG_LIKELIHOOD_RATIO = 10  # between one round's rows or columns and the others, or to overrule a prior

# Allowances on a chi-squared law.
SECOND_ORDER = 1.1  # a residual is a little above its law, which holds to first order
BETWEEN_ROUNDS = 1.5
BETWEEN_ROUNDS_WITH_TAIL = 30.0  # energy beyond the rank is far less even than noise
FEW_SPARE = 10  # measurements, under which a residual tells too little of the noise

# Measurements that the earlier ones make implausible.
FADED = 3  # times less energy than there was
OUTLIER = 30  # times the energy of all the others, if there are as many
SATURATED = 3  # measurements at the same largest size

# Errors.
NEGLIGIBLE = 1e-4  # of ||L||_F
MISSED = 4  # times the predicted MSE, 6 dB
UNUSUAL = 30  # times the MSE of an evenly spread matrix; such an error rests on a few rows or columns
EXTRAPOLATED = 0.5  # of the predicted MSE
WORST_MISS = 10  # times the predicted MSE, which the evidence must rule out

# Directions near the noise.
CLEAR_GAP = 3  # between two singular values
WIDE_GAP = 100  # in energy, above what the evidence could hide; a spectrum is then likely to have ended
NEAR_EDGE = 1.5  # times the noise's spectral edge; pilots say little about a direction below this
NEAR_NOISE = 16  # noise variances, for the energy of a direction of the initial block
CLEAR_OF_NOISE = 4  # a direction is surely there if noise is under one part in this many of a factor
UNMEASURED = 0.3  # of a direction of a row or column: if rounding holds this much, no measurement does
SPIKE = 8  # times the mean size, which is over six deviations of a normal number
QUIET, CLEAR, SURE = 2, 3, 5  # deviations of the noise
LEAST_SHOWN = 0.01  # of a missed direction's energy in the initial block; 1 fit in 40 leaves less
UNLIKE_PILOTS = 8  # times a direction's energy in a pilot
ALIKE_ANTENNAS = 0.02  # the share of the pairs of antennas that the pilot beams may fail to tell apart
