/* A local solve: from a start to the local maximum beside it, and on to a point that is feasible.
 *
 * It goes in stages. Each maximises one smooth function, by SQP under few constraints and otherwise
 * by the method of multipliers. Between stages it lowers the barrier, updates the multipliers and
 * the smoothing, and finds the scales again after a long move. */

static const double LEAST_TOLERANCE = 1e-17; /* A stage that stops even here has met rounding. */

typedef struct {
    Ending ending;
    Verdict verdict;
} Outcome;

static Ending run_stage(Local *local, Stage *stage) {
    return local->uses_sqp ? sqp(local, stage) : maximise_augmented(local, stage);
}

/* Sets all that a solve begins with, and finds the scales at its start. */
static void begin_solve(Local *local, const Program *program, const double *start, const Request *request) {
    const int resumed = request->resumed && ON("resume");
    const double weight = resumed ? local->weight : 1 / program->spread;
    use_program(local, program);
    local->request = *request;
    local->weight = weight;
    local->scale = weight * program->spread;
    local->distance = INFINITY;
    if (!resumed) {
        fill_vector(local->multiplier, 0, local->m);
        local->penalty = local->settings->first_penalty;
        begin_smoothing(local);
    }
    place_at(local, start);
    set_first_units(local);
    if (local->n) find_scales(local);
}

/* Lets the scale of the penalties follow the score. Returns whether it has fallen much. */
static int follow_score(Local *local) {
    const double before = local->scale;
    double scale = local->weight * score_size(local->program, local->now.score), priced = 0;
    if (local->m) { /* A score may be near 0 only because margins are broken. Their price counts too. */
        for (int row = 0; row < local->m; ++row) priced += local->multiplier[row] * local->now.margin[row];
        scale = larger(scale, smaller(fabs(priced), before));
        if (!local->uses_sqp) scale = clipped(scale, before / 10, before * 10);
    }
    local->scale = scale;
    return scale < before / 5;
}

/* Whether a coordinate has grown so far that there is no optimum to find. */
static int has_run_away(const Local *local) {
    for (int i = 0; i < local->n; ++i) {
        if (own_size(local, i) * local->unit[i] > 1e27) return 1;
    }
    return 0;
}

/* Finds the local maximum beside a start, and leaves it as the present point. */
static Outcome maximise(Local *local, const Program *program, const double *start, const Request *request) {
    const Settings *settings = local->settings;
    const int updates = program->pieces || (program->m && !suits_sqp(program));
    double barrier = request->barrier, tolerance = settings->rough_tolerance;
    int polishing = 0; /* Whether only the test keeps it going. */
    Stage stage = new_stage(0, 0);
    Outcome outcome;
    outcome.ending = UNDER_WAY;
    begin_solve(local, program, start, request);
    if (!local->boxed) barrier = 0;
    if (request->record == -INFINITY) tolerance = request->tolerance;
    if (updates) tolerance = request->resumed && ON("resume") ? settings->rough_tolerance : settings->first_tolerance;

    for (int stages = 1;; ++stages) { /* The steps end it, unless its stages take none. */
        /* 1. Maximise this stage's function. */
        set_barrier(local, barrier * local->scale);
        const double asked = barrier > 0 ? settings->barrier_tolerance * barrier : tolerance;
        if (outcome.ending != UNFINISHED || updates) stage = new_stage(asked, 0);
        stage.tolerance = asked;
        stage.most_steps = stage.steps + larger(settings->stage_steps, local->steps / 2);
        outcome.ending = run_stage(local, &stage);
        const int solved = outcome.ending == SOLVED;

        /* 2. Update the multipliers of the constraints and of the kinks. */
        const int leads = local->now.score > request->record;
        const double wanted = leads ? request->tolerance : settings->rough_tolerance;
        Update update = {0, 0, 0};
        if (local->m && !local->uses_sqp) update = update_multipliers(local, solved, wanted * local->scale);
        if (program->pieces) update_smoothing(local, solved, wanted * local->scale, &update);
        if (update.stuck) outcome.ending = STUCK;
        if (has_run_away(local)) outcome.ending = DIVERGED;
        const double fall = update.fall / local->scale;
        int stale = follow_score(local) || has_moved_far(local);

        /* 3. Test the point, and choose the next stage's tolerance. */
        const int finished = (solved || (polishing && outcome.ending == UNFINISHED)) && !update.unmet && barrier == 0 && tolerance <= 5 * wanted;
        outcome.verdict = test_optimality(local, finished);
        if (TUNE("debug", 0)) printf("n%d st%d end%d steps%g score%.9g bar%g tol%.1e scale%.2g w%.2g pen%g dist%.1e fall%.1e unmet%d sm%.1e gain%.1e stale%d u0 %.1e ul %.1e\n", local->n, stages, outcome.ending, local->steps, local->now.score, barrier, asked, local->scale, local->weight, local->penalty, local->uses_sqp ? worst_distance(local) : local->distance, fall, update.unmet, local->smoothing, outcome.verdict.gain / outcome.verdict.size, stale, local->unit[0], local->unit[local->n - 1]), fflush(stdout); //DEV
        if ((outcome.ending != SOLVED && outcome.ending != UNFINISHED) || stages == 200) break;
        if (finished) {
            const double aim = settings->optimality_aim * outcome.verdict.size, gain = outcome.verdict.gain;
            if (!(gain > aim) || wanted >= settings->rough_tolerance) break;
            if (solved && tolerance <= LEAST_TOLERANCE) { /* As at an optimum of 0, where no share can pass. */
                outcome.verdict.size = larger(outcome.verdict.size, 1e-6 * program->spread);
                break;
            }
            /* What is left to gain goes with the square of the gradient. */
            if (solved) tolerance *= clipped(0.01 * (aim / gain) * (aim / gain), 1e-4, 0.1);
            stale |= solved;
            polishing = 1;
        } else if (fall > 0) {
            tolerance = smaller(ON("mono") ? tolerance : 1, larger(TUNE("ahead", 1e-3) * fall, solved ? 0 : wanted));
        } else {
            tolerance = smaller(tolerance, wanted);
        }
        tolerance = clipped(tolerance, LEAST_TOLERANCE, settings->first_tolerance);

        /* 4. Lower the barrier, and find the scales again if they may no longer hold. */
        if (solved && fall <= TUNE("fall_ok", 0.1) * barrier && barrier > 0) {
            barrier *= settings->barrier_fall;
            if (ON("fresh_err")) local->distance = local->smoothing_error = INFINITY; /* The next errors are another problem's. */
        }
        if (barrier < settings->last_barrier) barrier = 0;
        if (stale && find_scales(local) && local->m && !local->uses_sqp) {
            local->penalty = settings->first_penalty;
            local->distance = INFINITY;
            if (ON("forget")) fill_vector(local->multiplier, 0, local->m);
        }
    }
    if (outcome.ending == STUCK || outcome.ending == DIVERGED) outcome.verdict.ceiling = INFINITY;
    return outcome;
}

/* Closes what is left of a violation: the same method goes on, with no weight on the score. Returns
 * the rank of the point that this leads to. */
static double restore_feasibility(Local *local, int stuck) {
    const double weight = local->weight;
    double rank = rank_of_point(local);
    for (int round = 0; round < 3 && local->n && local->m && rank > -INFINITY; ++round) {
        if (is_feasible_rank(rank)) break;
        const double before = rank;
        Stage stage = new_stage(1e-3, local->settings->restoring_steps);
        for (int row = 0; row < local->m; ++row) {
            /* Misses from different starts compare only if each is the nearest by one measure. */
            if (stuck && ON("one_measure")) local->slope[row] = violation_unit(local->program, row);
            local->multiplier[row] = 0;
        }
        local->weight = 0;
        if (local->uses_sqp || stuck || !ON("keep_curvature")) local->curvature.updates = 0;
        local->curvature.scale *= local->penalty * local->scale / local->n;
        const Ending ending = run_stage(local, &stage);
        local->weight = weight;
        rank = rank_of_point(local);
        /* The allowances follow the point, so one that has shrunk may need another round. */
        if (ending != SOLVED && !(rank > 0.5 * before)) break;
    }
    return rank;
}
