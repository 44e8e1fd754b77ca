/* The exponential method of multipliers (Kort and Bertsekas, 1972), for each min or max.
 *
 * A stage takes t log(sum(w exp(piece / t))) in place of the max of some pieces. The weights w are
 * the multipliers of its epigraph. Once they are right, the smoothing t moves no optimum. */

/* Turns the exponents of each kink's pieces into the logarithms of shares that add up to 1. */
static void normalise_kinks(const Program *program, double *exponents) {
    for (int first = 0, end = 0; first < program->pieces; first = end) {
        double top = -INFINITY, sum = 0;
        for (; end < program->pieces && program->kink[end] == program->kink[first]; ++end) {
            if (!is_finite(exponents[end])) exponents[end] = 0;
            top = larger(top, exponents[end]);
        }
        for (int piece = first; piece < end; ++piece) sum += exp(exponents[piece] - top);
        const double total = top + log(sum);
        for (int piece = first; piece < end; ++piece) exponents[piece] -= total;
    }
}

/* The first smoothing, in which all pieces of a kink weigh the same. */
static void begin_smoothing(Local *local) {
    local->smoothing = local->settings->first_smoothing;
    local->smoothing_error = INFINITY;
    fill_vector(local->log_weights, 0, local->program->pieces);
    normalise_kinks(local->program, local->log_weights);
}

/* Takes the next weights at the present point, and adds what it has found to the margins' update.
 */
static void update_smoothing(Local *local, int solved, double enough, Update *update) {
    const Settings *settings = local->settings;
    Iterate *exact = &local->trial;
    double *shares = local->output + 1 + local->m, priced = 0;
    copy_vector(exact->x, local->now.x, local->length);
    evaluate_with(local, exact, NO_SMOOTHING);
    evaluate(local, &local->now);
    for (int row = 0; row < local->m; ++row) {
        priced += local->multiplier[row] * (local->now.margin[row] - exact->margin[row]);
    }
    const double error = local->weight * fabs(local->now.score - exact->score) + fabs(priced);
    const double fall = error * error / (local->smoothing * local->scale);
    const int unmet = error > larger(10 * enough, 1e-6 * local->scale);

    /* A weight falls only so fast and so far, so that its piece can still come back. */
    normalise_kinks(local->program, shares);
    for (int piece = 0; piece < local->program->pieces; ++piece) {
        local->log_weights[piece] =
            larger(shares[piece], larger(local->log_weights[piece] - 3, -16));
    }
    /* While the margins' multipliers still move more, the weights only follow them. */
    if (solved && unmet && error > settings->progress * local->smoothing_error &&
        fall > update->fall) {
        local->smoothing =
            larger(local->smoothing / settings->tightening, settings->least_smoothing);
    }
    local->smoothing_error = error;
    update->fall += smaller(error, fall);
    update->unmet |= unmet;
}
