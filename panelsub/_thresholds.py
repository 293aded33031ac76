"""Every threshold that decides a reported number or a warning, each with its reason.

The limits on a panel's size are in ``panel/limits.py``. Tolerances for rounding, sizes of blocks,
numbers of simulated draws and the searches' budgets stay beside their code. They set how closely a
number is computed, and not which number it is.
"""

from statistics import NormalDist

# Levels of tests -------------------------------------------------------------------------------

# The usual level, for a test that only chooses between two wordings or confirms a suspicion.
USUAL_LEVEL = 0.05
# The normal's two-sided point at that level: the half-width of a 95% interval, in standard errors.
USUAL_CRITICAL = NormalDist().inv_cdf(1 - USUAL_LEVEL / 2)
# For a test that warns by itself: a sound fit then seldom warns.
WARNING_LEVEL = 0.01
# For a test that changes the estimator, or that every fit runs on many slopes or entities.
STRICT_LEVEL = 0.001

# The searches stop once the sum of squares falls by less than about this share of the outcome's,
# so residuals below it cannot be told from an exact fit.
EXACT_FIT = 1e-12

# What a flaw costs a 95% interval --------------------------------------------------------------

# An interval that is off by this many standard errors covers 91%.
COSTLY_BIAS = 0.6
# So does one whose standard error is too small by this factor.
TOO_NARROW = 1.15
# With fewer equally informative clusters than this, a normal interval covers under 92%.
FEW_CLUSTERS = 10
# Student's t with fewer degrees of freedom than this rests on the errors being normal.
FEWEST_DEGREES = 3
# A covariance that averages over fewer periods or entities than this is itself noisy: Student's t
# is then about 7% wider than the normal.
SMALL_SAMPLE = 20
# Two estimates this many standard errors apart lie outside each other's intervals.
MATERIAL_DIFFERENCE = 2.0
# Failed refits are left out. More than this share could hide the tails that an interval is for.
FAILED_SHARE = 0.05

# Half-samples ----------------------------------------------------------------------------------

# Splits are added until they amount to this many degrees of freedom, which makes a standard error
# right to 1 / sqrt(2 x 250) = 4.5%. Andrews and Buchinsky (2000) choose repetitions likewise.
ENOUGH_FREEDOM = 250
# That is enough even without the control variate, unless the differences have heavy tails.
MOST_SPLITS = 400
# Only this many clusters are corrected for their leverage. The leverages sum to p, so every other
# has under p / 500, which changes no interval.
LEVERED_CLUSTERS = 500
# A jackknife leaves out this many blocks of clusters at most. With 99 degrees of freedom, Student's
# t is about 1% wider than the normal.
JACKKNIFE_BLOCKS = 100
# The ratio of the halves' variance to the clustered one is measured on a part of a larger panel:
# this many cells, and this many entities a group, so that each half has groups of 100.
SAMPLED_CELLS, SAMPLED_PER_GROUP = 30_000, 200
# The little bootstrap's added noise, as a share of the errors: Breiman's (1992) choice.
LITTLE_BOOTSTRAP_NOISE = 0.6
# Bootstrap draws, by default: 5% of 199 + 1 is a whole number (Davidson and MacKinnon 2000).
BOOTSTRAP_DRAWS = 199
# Once this many draws are as extreme as the data, the p-value of all 199 would exceed 0.1, so a
# test may stop there (Besag and Clifford 1991).
ENOUGH_EXCEEDANCES = 20

# Bias corrections ------------------------------------------------------------------------------

# The analytic terms miss up to a third of the bias, in the evidence page's tied designs. So a
# correction of this many standard errors leaves about COSTLY_BIAS, and the fit warns.
LARGE_CORRECTION = 2.0
# From half of that, where an interval covers 94%, "auto" bootstraps what the terms miss.
BOOTSTRAPPED_CORRECTION = LARGE_CORRECTION / 2
# It adds draws until their mean is right to this share of a standard error, so that seeds differ by
# about a tenth of one at most.
BIAS_PRECISION = 0.025
# With a lagged outcome the analytic correction covers 93% at 30 periods and 70% at 7, on the
# evidence page. Below the first of these "auto" bootstraps it, and below the second that fails too.
SHORT_PANEL, VERY_SHORT_PANEL = 25, 10
# The corrections drop the terms in rho^T of Nickell's (1981) bias, which is safe below this.
LASTING_MEMORY = 0.05
# Those terms assume a stable outcome. If a shock grows this many times, which is our convention,
# they are estimated from the residuals' autocovariances in place of the impulse response.
EXPLOSIVE_RESPONSE = 10.0
# They follow a shock for this many periods, by when a root of 0.98 has left under 2% of it.
LONGEST_RESPONSE = 200

# Weak factors ----------------------------------------------------------------------------------

# Onatski's (2010) choices: the most factors, and the eigenvalues that trace the noise's edge.
MOST_REGRESSOR_FACTORS, EDGE_POINTS = 8, 5
# The 99th percentile of the Tracy-Widom law (Johnstone 2001).
TRACY_WIDOM = 2.02
# The guard moves a slope only if it keeps a tenth of its information, the usual limit on variance
# inflation (Marquardt 1970). A test costs no precision, so it goes on to a hundredth.
GUARDED_SHARE, TESTED_SHARE = 0.1, 0.01
# A large panel is first screened on one entity in this many, within the sizes that half-samples
# use. It is our convention.
SCREENED_STRIDE = 20

# Instruments -----------------------------------------------------------------------------------

# With d spare instruments and n clusters, GMM's bias is of order d / n (Newey and Smith 2004) and
# its standard error of order 1 / sqrt(n). So the defaults keep d / sqrt(n) below the first of
# these, and a fit warns above the second. The rate is theory's, and the levels are our convention.
FEW_INSTRUMENTS, MANY_INSTRUMENTS = 1.0, 2.0
# A slope's bias is about 1 / F of least squares' (Staiger and Stock 1997), so here a fifth.
WEAK_FIRST_STAGE = 5.0
# Ahn, Lee and Schmidt's (2013) BIC gives each degree of freedom 0.75 log(n) / T^0.3.
BIC_SCALE, BIC_POWER = 0.75, 0.3

# Signs of a fragile structure ------------------------------------------------------------------

# The share of entities expected in the wrong group at which Theorem 4's intervals cover about 90%,
# as in the evidence page's Setting 1 with an error deviation of 0.7.
DOUBTFUL_SHARE = 0.1
# Groups that are defined by their slopes pass each mistake straight to the slopes, so half of that.
DOUBTFUL_SHARE_BY_SLOPES = DOUBTFUL_SHARE / 2
# With more factors and time effects than this for each entity, single entities sway them. It is
# our convention, and only decides whether a clustered fit is advised to use "auto".
SMALL_GROUPS = 1 / 40
# A factor must be this many times the largest that noise gives (Marchenko and Pastur 1967), or its
# estimate is largely noise too (Onatski 2012).
WEAK_FACTOR = 2.0
# A slope that moves the fit by this many residual deviations is offset by the factors, which leave
# its regressor a share of about 1 / 300^2 of its variation.
RUNAWAY_SLOPE = 300.0
# Likewise for time effects that lie this many residual deviations from the period means.
RUNAWAY_TIME_EFFECT = 30.0
# The likelihood's theory needs many observations for each parameter. Three is our convention.
LIKELIHOOD_OVERFIT_SHARE = 1 / 3
# Half of chi-squared(1)'s 5% point: a likelihood-ratio test could not tell such maxima apart.
TIED_LIKELIHOOD = 1.92
# A search that ran out of starts, and reached its best fewer times than this, says that a better
# optimum may exist. It is our convention, and only decides a note in the summary.
CONVINCING_RECURRENCES = 6
# An optimum that only one start reached draws a warning after this many starts, of least squares
# and of the likelihood. They are our conventions: in a shorter search a single hit is usual.
STARTS_FOR_A_LUCKY_MINIMUM, STARTS_FOR_A_LUCKY_MAXIMUM = 8, 10
# A large panel would show a correlation between errors and leads that is too small to matter.
LEAST_CORRELATION = 0.02

# Treatment effects -----------------------------------------------------------------------------

# Each law in a formula is tested for a changing effect. One with more is an event study already.
MOST_LAWS = 4
# In that test an entity's variance is shrunk toward the pooled one as if that came from this many
# periods, and the filter has this many lags. They affect only its power.
LAW_PRIOR, LAW_LAGS = 4, 3
# The folds of the entities. A jackknife over them has 19 degrees of freedom, and each refit keeps
# 95% of the controls, so that its errors are close to those of the whole fit.
TREATMENT_FOLDS = 20
# A variance from fewer controls than this has at most FEWEST_DEGREES degrees of freedom.
FEW_CONTROLS = FEWEST_DEGREES + 2
# Each placebo period is taken from those that predict it, and adds a degree of freedom to the test
# of pre-trends. Five is our convention.
MOST_PLACEBOS = 5
# The covariates' slopes leave the loadings free, by multiplying their variance by this. A strong
# factor then keeps about a hundredth of its weight.
FREE_LOADING = 100
# The most that an automatic choice tries. Five factors is the range of Xu's (2017) program.
MOST_TREATMENT_GROUPS, MOST_TREATMENT_FACTORS = 6, 5

# Choosing the structure ------------------------------------------------------------------------

# Entities are held out a fifth at a time, the usual compromise between bias and cost. A panel is
# split again, up to three times, while the splits together hold no more than this many entities.
FOLDS, REPEATED_ENTITIES = 5, 240
# The most groups that are tried, which is our convention, and the most grouped effects, which is
# the range of Bonhomme and Manresa (2015).
MOST_GROUPS, MOST_GROUPED_EFFECTS = 6, 15
# The most factors that are tried in a group, which is our convention, and without groups, which is
# the range of Bai and Ng (2002).
MOST_DIMS, MOST_FACTORS = 5, 8
# C-Lasso tries the range of Su, Shi and Phillips (2016), and up to twice as far while the largest
# number is best.
USUAL_LASSO_GROUPS, MOST_LASSO_GROUPS = 5, 10
# A fold's likelihood has converged once a round adds less than this to the mean entity's.
HELD_OUT_TOL = 5e-4
# What estimating a parameter costs in held-out deviance (Akaike 1974).
ESTIMATION_COST = 2.0
# The only charge for size: a parameter must earn as much again. That makes about 4 in the sample,
# near the 5% point of a likelihood-ratio test. A charge in standard errors is itself noisy, and
# gave less stable choices.
PARAMETER_PRICE = ESTIMATION_COST
# A structure that predicts worse by this many standard errors is ruled out, at about 5%.
PLAUSIBLE = 2.0
# Only the nearest few plausible structures are refitted, since the others weigh little.
MOST_RIVALS = 5
# An entity with more than this share of a variance outweighs all the others together.
DECIDING_SHARE = 0.5
# A standard error this many times the simplest structure's leaves under 1% of its information.
LOST_PRECISION = 10.0
# A fit that spends more than this share of the observations on parameters warns, and is never
# chosen. It is our convention.
OVERFIT_SHARE = 0.6
# Slopes that change the fit by less than this many error deviations change its variance by under
# 1%, and count as the same.
SAME_SLOPES = 0.1
# For speed, a large panel is judged on this many cells, within these numbers of entities.
SCORED_CELLS, SCORED_ENTITIES = 250_000, (400, 2000)
# Under t tails the likelihood has no bound once enough entities are fitted exactly, as those that
# never vary can be. So the errors keep this share of the variance that least squares leaves, and
# the choice warns when more than the second share of the entities never vary.
VARIANCE_FLOOR, CONSTANT_SHARE = 0.1, 0.1
# Least squares does not filter its errors, so what persists more is better removed as a factor.
MOST_CORRELATION = 0.8
# After more missing periods than this, an entity's errors are taken to start afresh.
LONGEST_GAP = 2
# No period's variance may be further than this factor from the typical one, or a factor could fit
# one period exactly (a Heywood case).
WIDEST_RATIO = 10.0

# The specification tests -----------------------------------------------------------------------

# The tests have power to spare beyond these sizes, and every draw costs a fit. So a larger panel is
# thinned to this many periods, and to this many entities or cells, whichever keeps more.
TESTED_PERIODS, TESTED_ENTITIES, TESTED_CELLS = 500, 1000, 100_000
# Thinning leaves a group this many members, so that it still shows its factors. It is our
# convention.
TESTED_PER_GROUP = 30
# With gaps the CD test visits every pair of entities, so a larger panel is sampled.
MOST_PAIRED = 5000
# Simulated errors must be stationary, so their correlations decay at least this fast. It is our
# convention.
SLOWEST_DECAY = 0.98

# The likelihood: bounds on the parameters ------------------------------------------------------

# Floors on a period's variance, as shares of the variance that least squares leaves. With estimated
# groups the likelihood has no bound: a group can gather the entities that it fits exactly in one
# period, and send that period's variance to zero. Without them only rounding is at stake.
UNGROUPED_VARIANCE_FLOOR, GROUPED_VARIANCE_FLOOR = 1e-3, 0.1
# For the same reason the groups' variances may differ by at most this factor.
LARGEST_VARIANCE_RATIO = 100.0
# With fewer degrees of freedom t tails have no variance, and with more they are normal.
FEWEST_DF, MOST_DF = 2.0, 500.0
# The first of those is reached only at infinity, so a penalty begins just above it.
PENALISED_DF = 2.1
# A deviation is penalised beyond this many times the length that a path can have. Only the first
# AR(1) error's gets there, and the trend that it makes is then straight to a few percent.
DEVIATION_REACHES = 3.0
# A variance from fewer entities is off by more than 45%, so such a period borrows its neighbour's.
ENTITIES_FOR_A_VARIANCE = 10
# With more entities that never change, a group of them could be fitted with no error at all, so
# "auto" keeps one variance for all groups. It is our convention.
UNCHANGING_SHARE = 0.02
# A group under this share of the average size may only gather outliers, and is checked under t
# tails. It is our convention, and only decides whether that check is made.
OUTLIER_GROUP_SHARE = 0.25

# The likelihood: the history -------------------------------------------------------------------

# Entities for each column that the loadings, and the odds, depend on. These are our conventions,
# and keep what the columns explain by chance to a fifth and a sixth.
ENTITIES_PER_COLUMN, ENTITIES_PER_FEATURE = 5, 6
# For speed, neither has more columns than this, and at most this many cohorts have their own.
MOST_COLUMNS, MOST_COHORTS = 40, 6
# A cohort's own terms need as many entities in each group as a variance does.
SMALLEST_COHORT = ENTITIES_FOR_A_VARIANCE
# Midway between one slope on a combination of the history, as a law or a trait has, and two.
CROWDING_SLOPES = 1.5

# The likelihood: maxima and their curvature ----------------------------------------------------

# A maximum this far below the best, about twice TIED_LIKELIHOOD, could come first in another
# sample. Lower ones are not climbed to the top.
RIVAL_MARGIN = 4.0
# A direction is flat if the observed information along it is under this share of what known groups
# would give. That is the root of double precision, below which an inverse is made of rounding.
FLAT_SHARE = 1e-8
# Beside a variance at its floor, a sandwich error this far below the model's own means that the
# residuals there are all but zero, so that the floor sets the error. It is our convention: where
# the model holds the ratio is near 1, and a period that is fitted exactly gives about 0.1.
EXACT_FIT_RATIO = 0.25
# A regressor is refused if all the other entities hold less than this share of its variation. It is
# our convention: at 1e-9 the standard errors ranged from 1e-7 to 1e4, where 0.06 was right.
OUTWEIGHED_SHARE = 1e-6
# An entity's pull on the estimate is of order parameters / entities, and is ignored beyond this.
MOST_JACKKNIFED_ENTITIES = 10_000
# Each refit of a rival structure costs a fit, and those after the third weigh little.
MOST_RIVAL_STRUCTURES = 3
# The correction for gaps counts a stretch in which nobody is observed as at most this many periods,
# plus the longest lag. It is our convention.
LONGEST_EMPTY_STRETCH = 10
