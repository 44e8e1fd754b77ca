"""Building exported C as its users would, and running it on sites."""

import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZED = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
FAST = ["-O3", "-march=native", "-ffp-contract=fast"]  # The last undoes a side effect of -std=c99.

# Sites come in as doubles. Out go each one's result and code, and on stderr the seconds a site.
DRIVER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include "name.h"

int main(int count, char **words) {
    const size_t sites = count > 1 ? (size_t)atol(words[1]) : 0, width = NAME_OUTPUTS + 1;
    double *in = malloc(sites * NAME_INPUTS * sizeof *in);
    double *out = malloc(sites * width * sizeof *in);
    struct timespec start, end;
    if (name_self_test()) return 2;
    if (fread(in, NAME_INPUTS * sizeof *in, sites, stdin) != sites) return 1;
    for (size_t i = 0; i < sites * width; ++i) out[i] = -1;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (size_t i = 0; i < sites; ++i) {
        out[i * width + NAME_OUTPUTS] = name_solve(in + i * NAME_INPUTS, out + i * width);
    }
    clock_gettime(CLOCK_MONOTONIC, &end);
    fwrite(out, width * sizeof *out, sites, stdout);
    const double seconds = end.tv_sec - start.tv_sec + 1e-9 * (end.tv_nsec - start.tv_nsec);
    fprintf(stderr, "%g", seconds / sites);
    free(in);
    free(out);
    return 0;
}
"""


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"needs {tool}")


def run(*command, cwd, **options):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()[:3000]
    return done


def build(source, compiler, flags):
    """A function from flat sites to their results, their codes and the seconds a site."""
    folder, name = source.parent, source.stem
    (folder / "driver.c").write_text(DRIVER.replace("name", name).replace("NAME", name.upper()))
    program = folder / "".join([name, compiler, flags[0]])
    run(compiler, *STRICT, *flags, "driver.c", source.name, "-lm", "-o", program, cwd=folder)

    def solve(sites):
        done = run(program, len(sites), cwd=folder, input=np.asarray(sites, float).tobytes())
        found = np.frombuffer(done.stdout).reshape(len(sites), -1).copy()
        return found[:, :-1], found[:, -1], float(done.stderr)

    return solve
