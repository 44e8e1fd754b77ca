/* Solve one double-RIS site from C.
 *
 *     calo export -o link.c
 *     cc -O3 -march=native -I. examples/solve_link.c link.c -lm -o solve_link && ./solve_link
 */
#include <stdio.h>

#include "link.h"

int main(void) {
    /* link.h lists both arrays: D, M, H, P_F, P_B, N, beta, three noises, and the least spacing. */
    const double site[LINK_INPUTS] = {100, 4, 2, 26, 30, 750, -30, -70, -70, -80, 0};
    double result[LINK_OUTPUTS];

    const int code = link_solve(site, result);
    if (code != 0) {
        fputs(code == LINK_INVALID_INPUT ? "invalid input\n" : "no feasible answer\n", stderr);
        return code;
    }
    printf("hops %.2f, %.2f and %.2f m\n", result[0], result[1], result[2]);
    printf("elements %.0f and %.0f\n", result[5], result[6]);
    printf("rate %.3f bit/s/Hz\n", result[7]);
    return 0;
}
