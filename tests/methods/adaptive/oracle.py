"""One monitored period of the adaptive method, as in docs/equations.md: NumPy, a cell at a time.

It shares no code with the package. It reads a state's arrays and the constants by their names, and
covers a watch for rises and falls, under 20 categories, and no map: zones have a test of their own.
"""

import math
from types import SimpleNamespace as Record

import numpy as np
from scipy.stats import norm


def carried_over(c, sums, prior, step_weight):
    """The transient's share of the rate's noise, and the step variance, each within its range."""
    xx, xy, yy, *right = sums
    weights = np.array([c.prior_errors, step_weight])
    gram, right = np.array([[xx, xy], [xy, yy]]) + np.diag(weights), right + weights * prior
    share = np.clip(np.linalg.solve(gram, right)[0], 0, 1)
    step = np.clip((right[1] - xy * share) / gram[1, 1], 0, c.most_step**2)
    return np.array([np.clip((right[0] - xy * step) / gram[0, 0], 0, 1), step])


def noise_of(c, state):
    """The dispersion, the degrees of freedom, what carries over, and the chance of a gap."""
    (squares, n, gaps, chances, *_), sums = state.sums.series, state.sums.category[..., 0]
    terms = []
    for (xx, xy, yy, xe, ye), errors in zip(sums[:5].T, n.sum(1), strict=True):
        prior = np.array([xx / (errors + 1), c.prior_quadratic_weight])
        gram = np.array([[xx, xy], [xy, yy]]) + np.diag(prior)
        right = np.array([xe, ye]) + prior * [c.prior_linear, c.prior_quadratic]
        b = np.clip(np.linalg.solve(gram, right)[1], 0, max(right[1], 0) / gram[1, 1])
        terms.append((1 + max(right[0] - xy * b, 0) / gram[0, 0], b))
    series = np.minimum(n, 1).sum()
    chance = 2 * (series + c.significant * math.sqrt(2 * series))
    between = (((squares - n) ** 2 / (n + 1e-6)).sum() - chance) / n.sum()
    prior = np.maximum(2 / max(between, 1e-4), c.prior_errors + np.maximum(c.prior_errors - n, 0))
    table = carried_over(c, sums[7:12].sum(1), [0, 0], c.large_step**-4)
    weight = c.prior_errors / (table[1] ** 2 + 1 / (sums[9].sum() + c.large_step**-4))
    persistent, step = np.transpose([carried_over(c, own, table, weight) for own in sums[7:12].T])
    known = np.maximum(sums[12], 0) + c.prior_spread_weight
    spread = c.spread_margin * (sums[13] / known - c.spread_errors / np.sqrt(known))
    w = c.gap_onset_weight
    usual = np.maximum((gaps.sum(1) + w * c.gap_onset) / (chances.sum(1) + w), c.gap_onset)
    tail = (sums[6].sum() + c.prior_tail_weight * c.prior_inverse_df) / (
        sums[5].sum() + c.prior_tail_weight
    )
    heaviest = c.most_inverse_df * min(n.sum() / series / c.tail_periods, 1) ** 2
    noise = Record(
        quadratic=[b for _, b in terms],
        factor=np.maximum(squares + prior, 1) / (n + prior),
        factor_df=n + prior + 2,
        category_df=n.sum(1) + c.prior_errors,
        tail=np.clip(tail, 0, heaviest),
        persistent=persistent,
        step=c.step_margin * step,
        spread=np.clip(spread, 0, c.most_spread),
        gap_onset=(gaps + w * usual[:, None]) / (chances + w),
        pooled=lambda k, m: min(
            terms[k][0] + terms[k][1] * m, c.most_linear + c.most_quadratic * m
        ),
    )
    noise.index = lambda k, i, m: max(noise.factor[k, i] * noise.pooled(k, m), 1)
    return noise


def normal_quantile_below(count, mean, dispersion):
    """Of P(Y < count) for a negative binomial: exact at 1, else by Barndorff-Nielsen's r*."""
    size, x = 1 / dispersion, count - 0.5
    log_zero = -size * math.log1p(mean / size)
    if count == 1 and log_zero > -8:
        return norm.ppf(math.exp(log_zero))
    deviance = 2 * (x * math.log(x / mean) - (x + size) * math.log1p((x - mean) / (mean + size)))
    root, tilt = math.copysign(math.sqrt(deviance), x - mean), x * (mean + size) / mean / (x + size)
    if abs(root) < 0.01:
        return root + (1 + 2 * mean / size) / math.sqrt(mean + mean**2 / size) / 6
    wald = (tilt - 1) / math.sqrt(tilt) * math.sqrt(x + x * x / size)
    return root + math.log(wald / root) / root


def wallace(t, inverse_df):
    return math.sqrt((1 / inverse_df - 0.5) * math.log1p(inverse_df * t * t))


def residual(c, noise, k, i, low, high, mean, index, rate_share):
    """The interval on the normal scale, and the mean and the information over it."""
    b = normal_quantile_below(high + 1, mean, (index - 1) / mean)
    a = normal_quantile_below(low, mean, (index - 1) / mean) if low else min(b, 0) - 8
    ends, inverse_df = [], 1 / noise.factor_df[k, i] + 1 / noise.category_df[k]
    for z in np.array([a, b]) / math.sqrt(1 - 2 / noise.factor_df[k, i]):
        heavy = wallace(z / math.sqrt(rate_share + 1e-8), max(noise.tail, inverse_df))
        plain = wallace(z, inverse_df + noise.tail * rate_share**2)
        size = min(plain, max(heavy, c.least_score_share * abs(z)))
        ends.append(math.copysign(size, z))
    a, b = ends
    nearest = max(a, -b)
    if b - a < 0.02 or nearest > 6:  # As good as a point.
        inset = min((b - a) / 2, 1 / max(nearest, 1))
        z = a + inset if a > -b else b - inset
        return a, z, 1.0, float(z > c.outlier)
    mass = norm.sf(a) - norm.sf(b) if a > -b else norm.cdf(b) - norm.cdf(a)
    z = (norm.pdf(a) - norm.pdf(b)) / mass
    variance = 1 + (a * norm.pdf(a) - b * norm.pdf(b)) / mass - z * z
    return a, z, 1 - variance, np.clip((norm.sf(c.outlier) - norm.sf(b)) / mass, 0, 1)


def shiryaev(c, carried, onset, ratios):
    """The prior and the posterior odds, and what is carried for each shift."""
    prior = carried + onset / len(carried)
    posterior = prior * ratios
    kept = c.stay * c.odds_cap * math.log1p(posterior.sum() / c.odds_cap)
    return prior.sum(), posterior.sum(), kept * posterior / posterior.sum()


def likelihood_ratio(shift, z, information):
    return np.exp(shift * z - shift**2 * information / 2)


def with_jump(c, variance, cases, exposure, offset=0.0):
    """A prior variance that the move does not exceed, the move, and the move's variance."""
    move, error = offset + math.log((cases + 0.5) / (exposure + 0.5)), 2 / (cases + exposure)
    return np.maximum(variance, (move / c.significant) ** 2 - error), move, error


def shared_effect(c, variance, cells):
    """Set each cell's ratio given the other locations, and its log's variance. Returns the move."""

    def root(cell, ratio):
        mean = cell.prior * ratio
        return 2 * (math.sqrt(cell.likely + 0.5) - math.sqrt(mean + 0.5)) / cell.index(mean) ** 0.5

    ratio, (y, m, w) = 1.0, np.array([(each.likely, each.prior, each.pooled) for each in cells]).T
    for _ in range(3):
        huber = [max((root(each, ratio) / c.outlier) ** 2, 1) for each in cells]
        weight = w / [each.index(each.prior * ratio) for each in cells] / huber
        widened = with_jump(c, variance, weight @ y, weight @ m)[0]
        ratio = (weight @ y + 1 / widened) / (weight @ m + 1 / widened)
    stayed = [
        math.exp(min((root(each, ratio) ** 2 - root(each, 1) ** 2) / 2, 40)) for each in cells
    ]
    sudden = ratio < 1 and variance / widened < (c.significant / c.outlier) ** 2
    if sudden and w @ stayed > w.sum() + math.sqrt(w.sum()):
        weight, ratio = 0 * weight + 1e-300, 1.0
    for i, cell in enumerate(cells):
        cases, exposure = (np.delete(weight * each, i).sum() for each in (y, m))
        shape = 1 / with_jump(c, variance, cases, exposure)[0]
        cell.ratio, cell.shared_variance = (
            (cases + shape) / (exposure + shape),
            2 / (cases + exposure + 2 * shape),
        )
        cell.as_poisson = weight[i] * np.array([y[i], m[i]])
    return math.log(ratio)


def spread_of(c, state, noise, k, move, variance):
    """What the category's movement adds to the variances of its levels and transients."""
    (recent, usual), square = (
        (each[k, 0] for each in state.movement[:2]),
        min(abs(move), c.most_move) ** 2,
    )
    recent += c.movement_gain * (square - recent)
    usual += (square - usual) / (c.discount * state.movement.periods + 1)
    movement = recent + c.usual_movement_weight * usual
    jump = c.jump_spread**2 * max(move**2 - c.significant**2 * variance, 0)
    return Record(
        level=c.spread_to_level * noise.spread[k] * movement + jump,
        transient=(1 - c.spread_to_level) * noise.spread[k] * movement,
        movement=movement,
        unusual=movement - c.steady_movement * (1 + c.usual_movement_weight) * usual,
        fell=jump > 0 and move < 0,
    )


def towards(value, end):
    """The part of a value that lies between 0 and `end`."""
    return np.median([0, value, end])


def forecast(config, state, noise, k, i, data, shared, shared_variance):
    """A cell's forecast from the past alone, and what kind of count it has."""
    c, (y, people, suppressed, excluded) = config.constants, (each[k, i] for each in data[:4])
    angles, waves = 2 * np.pi * config.frequencies * state.clock.time, config.frequencies > 0
    x = [1, 1, c.slope_variance**0.5 * state.clock.time]
    x = np.r_[x, c.wave_variance**0.5 * np.r_[waves * np.cos(angles), waves * np.sin(angles)]]
    covariance = state.levels.covariance[..., k, i] @ x
    cell = Record(covariance=covariance, variance=covariance @ x, excluded=excluded)
    cell.prior = people * math.exp(state.levels.mean[:, k, i] @ x + shared)
    level, transient, slope = state.levels.mean[:3, k, i]
    cell.trend, cell.transient = level + slope * x[2], state.levels.covariance[1, 1, k, i]
    apart = state.former.level[k, i] - cell.trend if state.former.periods[k, i] > 0 else 0
    cell.to_former = towards(apart - transient, apart)
    cell.index = lambda mean: noise.index(k, i, mean) + cell.variance * mean
    small = math.sqrt(cell.prior) < math.sqrt(config.suppressed_below) + c.outlier / 2
    cell.censored = math.isnan(y) and suppressed and small and config.suppressed_below > 1
    cell.judged = cell.censored or not math.isnan(y)
    cell.low, cell.high = (
        (1, config.suppressed_below - 1) if cell.censored else [np.nan_to_num(y)] * 2
    )
    cell.likely = np.clip(cell.prior, cell.low, cell.high)
    least = cell.prior * math.exp(min(cell.to_former, 0))
    size = 1 / ((cell.index(least) - 1) / least + shared_variance)
    of_zero, cell.gap = max((1 + least / size) ** -size, math.exp(-30)), state.reporting.gap[k, i]
    cell.gap_terms, counted = [0, 0], cell.judged and not excluded
    if counted:  # The chances of a gap that begins, one that goes on, and a true zero.
        others = np.delete(state.reporting.gap[:, i], k).mean()
        onset = max(noise.gap_onset[k, i], c.gap_joins * (2 * others - 1))
        paths = np.array([(1 - cell.gap) * onset, cell.gap * c.gap_stay, 0])
        paths[2] = (1 - paths.sum()) * of_zero
        paths *= (cell.high == 0) / paths.sum()
        cell.gap_terms = np.array([paths[0], 1 - cell.gap]) * (1 - of_zero) ** 2
        cell.gap = paths[:2].sum()
    cell.usable, cell.backlog = counted * (1 - cell.gap), state.reporting.silent[k, i]
    rise, fall = state.regime.odds[:, :, k, i].sum(0) + c.weight_onset
    cell.prior_odds = c.pooled_odds_factor * rise + fall
    cell.pooled = cell.usable / (1 + cell.prior_odds)
    return cell


def judge(c, noise, k, i, cell, spread):
    cell.mean, cell.spread = cell.prior * cell.ratio, spread
    v = cell.variance + cell.shared_variance + spread.level + spread.transient
    cell.own = noise.index(k, i, cell.mean)
    cell.total = cell.own + v * cell.mean
    cell.rate = min(noise.factor[k, i] * noise.quadratic[k], (cell.own - 1) / cell.mean)
    cell.rate_share = min((cell.rate + cell.transient) * cell.mean / cell.total, 1)
    cell.sd = math.sqrt(cell.total * cell.mean)
    found = residual(c, noise, k, i, cell.low, cell.high, cell.mean, cell.total, cell.rate_share)
    cell.lower, cell.z, cell.information, cell.beyond = found if cell.judged else (-9, 0, 0, 0)
    cell.count = np.clip(cell.mean + cell.z * cell.sd, cell.low, cell.high)


def update_level(config, state, noise, k, i, cell):
    """The odds of a rise and of a fall, and the coefficients after the count."""
    c, shifts, regime = config.constants, np.array(config.constants.weight_shifts), state.regime
    z, information = cell.usable * cell.z, cell.usable * cell.information
    (_, rise, up), (_, fall, down) = (
        shiryaev(
            c,
            regime.odds[:, side, k, i],
            c.weight_onset,
            likelihood_ratio(shifts, sign * z, information),
        )
        for side, sign in enumerate((1, -1))
    )
    cell.in_control = 1 / (1 + rise + fall)
    away = regime.periods_away[k, i] + cell.usable if max(rise, fall) > 1 else 0
    watched = (1 if rise > fall else -1) in config.signs
    longest = config.new_level_after if watched else c.new_level_after_unwatched
    lasted = regime.periods_at_level[k, i]
    cell.moved = cell.usable > 0 and away > min(longest, lasted)
    cell.odds = np.stack([up, down], 1) * (not cell.moved)

    persistent, added = noise.persistent[k] * cell.rate, np.zeros_like(cell.covariance)
    added[:2] = cell.spread.level, cell.spread.transient + persistent
    cell.unsure, covariance = cell.variance + added.sum(), cell.covariance + added
    heavy = c.tail_downweighting * noise.tail * cell.rate_share * (cell.z**2 - 1)
    cell.weight = cell.usable * cell.in_control
    weight = cell.weight / max(abs(cell.z) / c.outlier, 1) / math.exp(np.clip(heavy, 0, 3))
    precision = weight * cell.mean / (cell.own + (cell.shared_variance - persistent) * cell.mean)
    u, r = cell.unsure * precision / (1 + 1e-5 * precision), cell.count / cell.mean
    gain, gained = covariance / cell.unsure, u * (r + 1) / 2
    mean = state.levels.mean[:, k, i] + gain * math.log((1 + u * r) / (1 + u))
    shrink = np.outer(gain, covariance) * gained / (1 + gained)
    posterior = state.levels.covariance[..., k, i] + np.diag(added) - shrink
    move = math.log((cell.count + 0.5) / (cell.mean + 0.5))
    back = cell.usable * (1 - cell.in_control) * towards(move, cell.to_former)
    mean[0] += shrink[0, 1] / 2 + (move if cell.moved else back)
    posterior[0, 0] += noise.step[k] + cell.moved * c.level_variance
    fade = np.diag([1, c.memory, *[1] * (len(mean) - 2)])
    cell.coefficients, cell.posterior = fade @ mean, fade @ posterior @ fade

    level, periods = (each[k, i] for each in state.former)
    leaving = cell.moved or cell.spread.fell or cell.gap > 0.5
    if leaving and (periods <= 0 or abs(level - cell.trend) <= c.large_step):
        cell.former = level, min(2 * lasted, c.former_level_for)
    elif periods > 0:
        cell.former = level, periods - 1
    else:
        level += (cell.trend - level) / np.clip(lasted, 1, c.new_level_after_unwatched)
        cell.former = level, periods - 1


def noise_terms(config, state, noise, k, i, cell, others):
    """This count's error, which is held back, and what the oldest one adds to the sums."""
    usable = cell.usable * all(abs(e.usable * e.z) <= config.constants.outlier for e in others)
    c, lagged, m, o = config.constants, state.lagged, cell.mean, config.constants.outlier
    bound = o + (2 * cell.total - 1) / cell.sd * (o * o - 1) / 6
    square = min((cell.count - m) ** 2 / m, cell.total * bound**2) - (cell.total - cell.own)
    square += cell.censored * (1 - cell.information) * cell.total
    weight = usable * (cell.own / cell.total) ** 2 / (1 + 0.5 / m) * (cell.lower < o)
    change, slope = (
        (cell.beyond - norm.sf(o)) / ((o**3 - 3 * o) / 4 * norm.pdf(o)),
        cell.rate_share**2 * (1 - cell.backlog),
    )
    tail = usable * np.array([slope * (change + slope * noise.tail), slope**2])
    cell.error = [m, square * (weight > 0), weight, *tail]

    now = likelihood_ratio(c.significant, cell.z, cell.information) ** cell.usable
    later = 1.0
    for ratio in (min(now, math.exp(40 / c.lag)), *lagged.ratio[:0:-1, k, i]):
        later = 1 - c.stay + c.stay * ratio * later
    mean, square, *weights = (each[0, k, i] for each in lagged.errors)
    w, tail, tail_weight = np.array(weights) / (1 + lagged.prior_odds[0, k, i] * max(later, 1))
    x = np.array([1, mean]) / noise.pooled(k, mean)
    totals = cell.weight / cell.own * np.array([cell.count, m / math.exp(cell.trend)])
    cell.series_terms = [w * square * x[0], w, *cell.gap_terms, *totals]
    square /= max(noise.factor[k, i] / c.most_factor, 1)
    normal = [x[0] ** 2, x[0] * x[1], x[1] ** 2, *(x * (square - 1) * x[0])]

    z, whole = np.clip(config.signs[0] * cell.z, -c.significant, c.significant), cell.total / m
    weight, (quick_sum, slow_sum) = usable / (1 + cell.prior_odds), state.recent[:, k, i]
    quick = c.memory * max(1 - cell.unsure / whole, 0)
    left = (1 - c.memory) / (1 - quick) / math.sqrt(whole)
    rates = np.array([quick, 1 / (1 + left * max(noise.step[k] ** 0.5, c.typical_step))])
    spans = 1 / (1 - c.discount**2 * np.outer(rates, rates))
    x = np.array([c.memory * cell.rate / whole, rates[1] * left**2]) * np.diag(spans)
    gram = weight / 2 * np.outer(x, x) * spans
    right = weight * x * z * np.minimum([quick_sum, slow_sum], 0)
    right += gram @ [noise.persistent[k], noise.step[k]]
    instrument = usable * c.memory * cell.spread.unusual / (cell.own / m + c.most_move**2 / 2)
    slope = instrument * quick * cell.spread.movement / whole * spans[0, 0] ** 2 / 2
    spread = instrument * z * np.clip(quick_sum, -o, 0) + slope * noise.spread[k]
    carried = [*gram[np.triu_indices(2)], *right, slope, spread]
    cell.terms = [*(w * np.array(normal)), tail_weight, tail, *carried]
    cell.recent = rates * [quick_sum, slow_sum] + z * np.array([usable, weight])


def statistic_of(config, mixture, rows, gains):
    """The chart's statistic. It sets each cell's evidence."""
    c, sides, increment = config.constants, len(config.signs), 0.0
    onset = c.chart_onset / 2
    each = onset / sum(cell.information > 0 for row in rows for cell in row)
    for k, i in np.ndindex(np.shape(rows)):
        cell, found = rows[k][i], []
        error, back = cell.count - cell.mean, cell.mean * math.expm1(cell.to_former)
        cell.excess = cell.z * (1 - towards(error, back) / error) if error else cell.z
        for side, sign in enumerate(config.signs):
            ratios = likelihood_ratio(config.lambdas, sign * cell.excess, cell.information)
            prior, posterior, _ = shiryaev(
                c, mixture.series.odds[:, side, k, i], each / sides, ratios
            )
            increment += (min(posterior, math.exp(40)) - prior) / (1 + prior)
            found.append(posterior)
        cell.evidence = math.log10(max(found) / each) + c.evidence_offset

    z, information, snr = np.array(
        [[(cell.excess, cell.information, cell.mean / cell.sd) for cell in row] for row in rows]
    ).transpose(2, 0, 1)
    common = (
        np.clip(gains / c.steady_gain - 1, 0, 1) * (snr * z).sum(1) / (snr**2 * information).sum(1)
    )
    for side, sign in enumerate(config.signs):
        own, ratios = np.minimum(sign * (z - common[:, None] * snr * information), c.outlier), []
        carried = mixture.scattered.odds[:, side]
        for kind, (ratio, share) in enumerate(
            zip(c.scattered_ratios, c.scattered_shares, strict=True)
        ):
            lasting = carried[kind] / (carried[kind] + onset / sides / len(carried))
            member = share + lasting * (mixture.scattered.members[kind, side] - share)
            shift = np.minimum(2 * (math.sqrt(ratio) - 1) * snr, c.significant)
            ratios.append(np.prod(1 - member + member * likelihood_ratio(shift, own, information)))
        prior, posterior, _ = shiryaev(c, carried, onset / sides, np.array(ratios))
        increment += (posterior - prior) / (1 + prior)
    return c.scale * (math.log1p(increment) if increment > 0 else increment)


def one_period(config, model, data):
    """The statistic, the cells as (category, location), and the shared effect's filters."""
    c, state, rows, gains, filters = config.constants, model.filter, [], [], []
    noise = noise_of(c, state)
    means, variances, fits = (each[..., 0] for each in state.shared)
    votes = (np.exp(fits) / np.exp(fits).sum(0)).mean(1) ** 2
    for k, counts in enumerate(data.cases):
        weights = np.exp(fits[:, k]) * votes
        shared = np.average(means[:, k], weights=weights)
        variance = np.average(variances[:, k] + (means[:, k] - shared) ** 2, weights=weights)
        row = [
            forecast(config, state, noise, k, i, data, shared, variance) for i in range(len(counts))
        ]
        spread = spread_of(c, state, noise, k, shared_effect(c, variance, row), variance)
        for i, cell in enumerate(row):
            judge(c, noise, k, i, cell, spread)
            update_level(config, state, noise, k, i, cell)
        precision = variance * sum(cell.usable * cell.mean / cell.total for cell in row)
        totals = sum(cell.in_control * cell.as_poisson for cell in row)
        wide, move, error = with_jump(c, variances[:, k], *totals, shared - means[:, k])
        spread, gain = variances[:, k] + error, wide / (wide + error)
        fit = np.log(spread / error) + np.minimum(move**2 / spread, c.outlier**2)
        fit = c.discount * fits[:, k] - fit / 2
        after = wide * (1 - gain) + np.square(c.shared_steps)
        filters.append(
            (means[:, k] + gain * move, after, np.maximum(fit - fit.max(), -(c.outlier**2)))
        )
        rows.append(row)
        gains.append(precision / (1 + precision))
    for k, i in np.ndindex(np.shape(rows)):
        others = [row[i] for row in rows if row is not rows[k]]
        noise_terms(config, state, noise, k, i, rows[k][i], others)
    statistic = statistic_of(config, model.mixture, rows, np.array(gains))
    return statistic, rows, np.transpose(filters, (1, 2, 0))
