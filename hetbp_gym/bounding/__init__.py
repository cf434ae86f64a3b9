"""Bounds on goodput and delay that no policy can pass, by Lagrangian relaxation.

The manual's page "Bounds on delay and goodput" gives the argument. In the code, a `price` is what a
packet pays to cross a link. A `toll` is the Lagrange multiplier of a clique, which is a set of
links that all conflict with each other.

Shapes use T for slots, N for devices, L for links, F for flows, C for commodities and K for
cliques.
"""
