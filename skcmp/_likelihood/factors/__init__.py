"""A row's likelihood as an integral over common factors, given which its outcomes are independent.

Outcome j has the error sd_j (l_j'f + s_j e_j), with f ~ N(0, I) and s_j^2 = 1 - l_j'l_j. Divide its
bounds, less its mean, by sd_j s_j to get a_j and b_j, and let w_j = l_j / s_j. Then

    L = integral of phi(f) prod_j Prob(a_j - w_j'f < e_j < b_j - w_j'f) df

with a density in place of the probability for an exact value.

    outcome     a and b from one equation's block, and the chain rule back
    integrand   the terms of the product, at any values of f
    modes       the peak of each row's integrand
    lattice     the nodes of a row with a sharp edge
    posterior   each row's nodes and their weights
    moments     the means and variances of the terms' derivatives over those nodes
    loadings    w and s from l, and the chain rule back
    invariance  derivatives that agree exactly with the freedom to rotate l
    integral    each row's value and score, and the Hessian
    chunk       the sums over rows

Arrays over all outcomes have shape (rows or nodes, outcomes).
"""
