/* Solve one double-RIS site from C.
 *
 *     calo export -o ris.c
 *     cc -O3 -march=native -I. examples/solve_link.c ris.c -lm -o solve_link && ./solve_link
 */
#include <stdio.h>

#include "ris.h"

int main(void) {
    /* ris.h lists both arrays: D, M, H, P_F, P_B, N, beta, three noises, and the least spacing. */
    const double site[RIS_INPUTS] = {100, 4, 2, 26, 30, 750, -30, -70, -70, -80, 0};
    double result[RIS_OUTPUTS];

    const int code = ris_solve(site, result);
    if (code != 0) {
        fputs(code == RIS_INVALID_INPUT ? "invalid input\n" : "no feasible answer\n", stderr);
        return code;
    }
    if (!ris_in_range(site)) fputs("outside the trained ranges\n", stderr);
    printf("hops %.2f, %.2f and %.2f m\n", result[0], result[1], result[2]);
    printf("elements %.0f and %.0f\n", result[5], result[6]);
    printf("rate %.3f bit/s/Hz\n", result[7]);
    return 0;
}
