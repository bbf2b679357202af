"""Local models that are fitted to full-order solutions, where the matrices are not an affine sum.

A shape that moves changes every entry of the operator, the walls' normals and the outputs. Such a
subdomain is assembled and solved anew at each of some points (`snapshots`). Its response R(μ) and
the coordinates of its fields (`collection`) are interpolated by a sum of products of Chebyshev
polynomials, R(μ) ≈ Σₘ ψₘ(μ) Rₘ, which is a `SeparatedModel` like any other. Parameters of the data
still only weigh the columns, and cost nothing. Start with `training`.
"""
