"""Non-centring that is learned in burn-in, from a bare density.

Given its log scales s, a Gaussian hierarchy has a gradient that is linear in the other values, with
precision A + sum of rho_j B_j, where rho_j = exp(-k_j s_j). ``scales`` suspects some values of
being scales, ``probing`` measures A, B and k, and ``elimination`` turns them into a map
under which the other values are standard normal whatever s is. It is a bijection whatever the fit,
so a bad fit can cost speed but never correctness.
"""
