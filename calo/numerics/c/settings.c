/* The settings of the search, each with its reason.
 *
 * A length is in units, which scaling.c finds for each coordinate. A tolerance is a share of the
 * size of the score, which termination.c defines. */

typedef struct {
    /* Steps */
    double first_step;      /* The mean length of a first step, which should stay near the start. */
    double longest_step;    /* Of any coordinate. A longer one would leap to another basin. */
    double armijo;          /* The share of its promised gain that a step must bring. */
    double wolfe;           /* The share to which a step must bring the slope down. */
    double fading;          /* A predicted gain falls no faster, so one short step ends no solve. */
    double optimism;        /* A solve gives up if so many times its gains cannot reach the floor. */
    double stage_steps;     /* The steps before the scales are checked, or half of all so far. */

    /* Scales */
    double nudge;           /* The length of the moves that measure a function's slope. */
    double long_move;       /* After a move of this length, the scales are found again. */
    double new_units;       /* A unit that changes by this factor outdates the curvature. */

    /* The barrier */
    double first_barrier;   /* Its weight at the start of the path, as a share of the score. */
    double last_barrier;    /* Below this weight it is dropped. A warm start begins here. */
    double barrier_fall;    /* The factor on its weight from one stage to the next. */
    double barrier_tolerance; /* Of its weight. The path need only be followed roughly. */
    double to_boundary;     /* The most of its room to a bound that one step may take. */

    /* Constraints and kinks */
    double first_penalty;   /* Beside the score's curvature. It keeps a start near the constraints. */
    double most_penalty;    /* Beyond it, rounding hides the score. */
    double progress;        /* A stage that leaves more than this share of an error was slow, */
    double tightening;      /* and the penalty then grows, or the smoothing shrinks, by this. */
    double first_smoothing; /* It gives most pieces of a min or max a gradient. */
    double least_smoothing; /* Below it, a kink is as sharp as ever. */
    double first_tolerance; /* Multipliers from a rougher stage would only wander. */
    double most_multiplier; /* Of SQP. A constraint that needs more is taken to be out of reach. */
    double precision;       /* To which constraints hold. It is a tenth of what the status asks. */
    double restoring_steps; /* The most that restoration takes. */

    /* The test of optimality, in shares of the score's size */
    double optimality_aim;  /* A solve goes on until the test gives this. */
    double optimality_pass; /* An answer passes with this, */
    double early_pass;      /* or with this if it was cut short, as the optimum may then be far. */

    /* Starts and moves */
    double rough_tolerance; /* Starts are compared at this tolerance. Only the best goes further. */
    double same_optimum;    /* Two scores within this share belong to one optimum. */
    double loosening;       /* The share by which a start leaves its bounds. */
    double move_loosening;  /* The same after a discrete move, so that a new choice can grow. */
    double chance_a_work;   /* The chance of a better optimum that a unit of work must buy. */
    double work_power;      /* Below 1, since a dear problem is also worth more to its user. */
    double least_chance;    /* However cheap a start is, it is not taken for a lesser chance, */
    double most_chance;     /* and however dear it is, it is taken for a greater one. */
    double concave_prior;   /* The chance of several optima, where the function looks concave. */
    double prior_a_bend;    /* What each step a start that shows otherwise adds to it, */
    double most_prior;      /* up to this. */
} Settings;

static Settings default_settings(void) {
    Settings settings;
    settings.first_step = TUNE("first_step", 0.2);
    settings.longest_step = TUNE("longest_step", 1);
    settings.armijo = TUNE("armijo", 1e-4);
    settings.wolfe = TUNE("wolfe", 0.9);
    settings.fading = TUNE("fading", 0.2);
    settings.optimism = TUNE("optimism", 50);
    settings.stage_steps = TUNE("stage_steps", 50);

    settings.nudge = TUNE("nudge", 0.02);
    settings.long_move = TUNE("long_move", 0.5);
    settings.new_units = TUNE("new_units", 16);

    settings.first_barrier = TUNE("first_barrier", 0.3);
    settings.last_barrier = TUNE("last_barrier", 0.01);
    settings.barrier_fall = TUNE("barrier_fall", 0.1);
    settings.barrier_tolerance = TUNE("barrier_tolerance", 1e-2);
    settings.to_boundary = TUNE("to_boundary", 0.9);

    settings.first_penalty = TUNE("first_penalty", 100);
    settings.most_penalty = TUNE("most_penalty", 1e10);
    settings.progress = TUNE("progress", 0.5);
    settings.tightening = TUNE("tightening", 4);
    settings.first_smoothing = TUNE("first_smoothing", 0.2);
    settings.least_smoothing = TUNE("least_smoothing", 1e-5);
    settings.first_tolerance = TUNE("first_tolerance", 1e-4);
    settings.most_multiplier = TUNE("most_multiplier", 1e5);
    settings.precision = TUNE("precision", 1e-10);
    settings.restoring_steps = TUNE("restoring_steps", 2000);

    settings.optimality_aim = TUNE("optimality_aim", 2e-3);
    settings.optimality_pass = TUNE("optimality_pass", 5e-3);
    settings.early_pass = TUNE("early_pass", 1e-4);

    settings.rough_tolerance = TUNE("rough_tolerance", 1e-5);
    settings.same_optimum = TUNE("same_optimum", 1e-3);
    settings.loosening = TUNE("loosening", 1e-3);
    settings.move_loosening = TUNE("move_loosening", 0.05);
    settings.chance_a_work = TUNE("chance_a_work", 3.5e-7);
    settings.work_power = TUNE("work_power", 0.75);
    settings.least_chance = TUNE("least_chance", 1.5e-4);
    settings.most_chance = TUNE("most_chance", 0.2);
    settings.concave_prior = TUNE("concave_prior", 0.001);
    settings.prior_a_bend = TUNE("prior_a_bend", 0.1);
    settings.most_prior = TUNE("most_prior", 0.15);
    return settings;
}
