/* Local search among the choices. Each move is followed by a solve of the real variables, and the
 * first move that clearly helps is taken. */

/* Lists the neighbours that score best while the real variables stay as they are, from the best
 * down. Returns how many there are. */
static int list_promising(Worker *worker, const Answer *held) {
    const Problem *problem = worker->problem;
    const int length = problem->choices, room = problem->forms[PLAIN].n ? (int)MOST_TRIED : 1;
    const double *point = place(worker, PLAIN, held->logits, 1, 0);
    const double *allowed = worker->block + BLOCK * length;
    int listed = 0;
    copy_vector(worker->asked, held->choices, length);
    for (int block = 0; block < problem->blocks; ++block) {
        worker->asked[length] = block;
        call_problem(worker, NEIGHBOURS, worker->asked, worker->block);
        for (int number = 0; number < BLOCK; ++number) {
            if (allowed[number] == 0) continue;
            const double *choices = worker->block + number * length;
            fix_choices(worker, choices);
            visit(worker, &worker->forms[PLAIN], point);
            const double rank = rank_of_point(&worker->local);
            if (listed == room && !(rank > worker->ranks[room - 1])) continue;
            int slot = listed < room ? listed++ : room - 1;
            for (; slot && rank > worker->ranks[slot - 1]; --slot) {
                worker->ranks[slot] = worker->ranks[slot - 1];
                copy_vector(worker->promising + slot * length,
                            worker->promising + (slot - 1) * length, length);
            }
            worker->ranks[slot] = rank;
            copy_vector(worker->promising + slot * length, choices, length);
        }
    }
    return listed;
}

/* The difference in rank that a rough solve cannot resolve. */
static double rank_noise(const Worker *worker, double rank) {
    const Program *plain = &worker->forms[PLAIN];
    if (!is_feasible_rank(rank)) return -1e-3 * rank;
    return (plain->n ? worker->local.settings->rough_tolerance : 1e-13) * score_size(plain, rank);
}

/* Tries the promising neighbours in turn. Returns whether one has replaced what was found. */
static int take_better_neighbour(Worker *worker, Approach approach) {
    const Problem *problem = worker->problem;
    Answer *held = &worker->found, *tried = &worker->tried;
    const int listed = list_promising(worker, held);
    const double clear =
        held->rank > -INFINITY ? held->rank + 10 * rank_noise(worker, held->rank) : -INFINITY;
    const int feasible = is_feasible_rank(held->rank);
    approach.request.floor = feasible ? held->rank : -INFINITY;
    approach.request.record = larger(approach.request.record, feasible ? clear : -INFINITY);
    for (int number = 0; number < listed && !worker->local.interrupted; ++number) {
        copy_vector(tried->choices, worker->promising + number * problem->choices,
                    problem->choices);
        solve_continuous(worker, held->logits, &approach, tried);
        if (tried->rank > clear) {
            copy_answer(problem, held, tried);
            return 1;
        }
    }
    return 0;
}

/* Moves until no neighbour is better, or until it reaches one of so many `known` ranks. */
static void walk(Worker *worker, Approach approach, const double *known, int count) {
    const Watch *watch = &worker->local.watch;
    approach.monotone = 0;
    approach.request.barrier = 0; /* A move starts beside an optimum, so it needs no path. */
    for (double moves = 0; moves < approach.request.steps; ++moves) {
        const double rank = worker->found.rank;
        for (int number = 0; number < count; ++number) {
            if (rank > -INFINITY && fabs(known[number] - rank) <= 3 * rank_noise(worker, rank))
                return;
        }
        if (watch->check && watch->check(watch->context) != KEEP_GOING)
            worker->local.interrupted = 1;
        if (worker->local.interrupted || !take_better_neighbour(worker, approach)) return;
    }
}
